package registry

import (
	"bytes"
	"context"
	"crypto"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/records"
)

const agent = "bot._saip.example.com"

var first, second = prooftest.Key(1), prooftest.Key(2)

func saipRecord(key crypto.Signer) string {
	return prooftest.Must(records.SAIP{Key: prooftest.Public(key)}.Render())
}

// presentWorld has the time at which httpproof signs.
func presentWorld() *prooftest.World {
	world := prooftest.New()
	world.Time = time.Now()
	return world
}

// wantCause verifies a request with a new verifier. No cause means a proved sender.
// botDirectory lists the first key at every origin.
type botDirectory struct{}

func (botDirectory) Fetch(context.Context, string) (proof.Document, error) {
	jwk, err := records.JWK{Key: prooftest.Public(first)}.Render()
	return proof.Document{Status: http.StatusOK, Header: http.Header{"Content-Type": {records.DirectoryType}}, Body: []byte(`{"keys":[` + jwk + `]}`)}, err
}

func wantCause(t *testing.T, world *prooftest.World, list List, record string, key crypto.Signer, cause proof.Cause) proof.Verdict {
	t.Helper()
	options := httpproof.Options{Config: proof.Config{Resolver: world, Revocations: list}}
	options.SAIP.Vendors, options.SAIP.Registry, options.WebBotAuth.Fetcher = map[string]string{"example": "example.com"}, list, botDirectory{}
	request := httptest.NewRequest(http.MethodGet, "https://api.example.org/a", nil)
	httpproof.Apply(request.Header, prooftest.Must(httpproof.Key{Record: record, Signer: key}.Sign(request, nil, httpproof.SignOptions{})))
	verdict := prooftest.Must(prooftest.Must(httpproof.NewVerifier(options)).Verify(request)).Verdicts[0]
	if verdict.Cause != cause || verdict.Proved != (cause == "") {
		t.Fatalf("%s: want the cause %q, got %+v", record, cause, verdict)
	}
	return verdict
}

func TestEveryProtocolAsksTheLog(t *testing.T) {
	world, public := presentWorld(), prooftest.Public(first)
	world.Set(agent, saipRecord(first), saipRecord(second))
	world.Set("_saip.example.com", saipRecord(first))
	world.Set("bot._uasi.example.com", prooftest.Must(records.UASI{Key: public}.Render()))
	world.Set("bot._apertoid.example.com", prooftest.Must(records.ApertoID{Key: public, URL: "https://example.com"}.Render()))
	world.Set("lent._apertoid.example.net", "v=APERTOID1; include=bot._apertoid.example.com")
	world.Set("_apertoid.example.com", "v=APERTOID1; p=none")
	world.Set("_apertoid.example.net", "v=APERTOID1; p=none")
	world.Set("mail._domainkey.example.com", prooftest.Must(records.DKIM{Key: public}.Render()))
	var letter bytes.Buffer
	prooftest.Must(0, dkim.Sign(&letter, strings.NewReader("From: a@example.com\r\n\r\nHello.\r\n"), &dkim.SignOptions{Domain: "example.com", Selector: "mail", Signer: first}))

	own, foreign := newFake(t, "re.example.com", world), newFake(t, "re.example.org", world)
	list := List{foreign.follower(Config{Domains: []string{"example.org"}}), own.follower(Config{Domains: []string{"example.com"}})}
	for i, cause := range []proof.Cause{"", proof.CauseKeyRevoked} {
		re := []*fake{foreign, own}[i]
		re.revoke(public)
		re.sync(list[i], "")
		for _, record := range []string{agent, "_saip.example.com", "bot._uasi.example.com", "bot._apertoid.example.com", "lent._apertoid.example.net", "bot._webbotauth.example.com"} {
			wantCause(t, world, list, record, first, cause)
		}
		mails := prooftest.Must(uasi.NewVerifier(proof.Config{Resolver: world, Revocations: list}, uasi.Options{}))
		if verdict := prooftest.Must(mails.VerifyMail(t.Context(), letter.Bytes(), "")); verdict.Cause != cause {
			t.Errorf("the mail: want %q, got %+v", cause, verdict)
		}
		wantCause(t, world, list, agent, second, "")
	}
	wantCause(t, world, List{own.follower(Config{FailClosed: true})}, agent, second, proof.CauseReceiverFailure)
}

func TestOnlyAListedRegistryThatMayVouchIsAsked(t *testing.T) {
	world := presentWorld()
	stranger, unlisted := newFake(t, "re.example.org", world), newFake(t, "re.example.net", world)
	stranger.keys[agent], unlisted.keys[agent] = saipRecord(first), saipRecord(first)
	for _, c := range []struct {
		domains []string
		re      string
		cause   proof.Cause
	}{
		{nil, "re.example.net", proof.CauseNoKey}, {[]string{"example.org"}, "re.example.org", proof.CauseNoKey},
		{nil, "re.example.org", ""}, {[]string{"example.com"}, "re.example.net", ""},
	} {
		list := List{stranger.follower(Config{Domains: c.domains})}
		stranger.sync(list[0], "")
		world.Set("_saip.example.com", "v=saip1; re="+c.re)
		stranger.asked = 0
		if wantCause(t, world, list, agent, first, c.cause); (stranger.asked > 0) != (c.cause == "") || unlisted.asked > 0 {
			t.Errorf("%+v: the registries were asked %d and %d times", c, stranger.asked, unlisted.asked)
		}
	}
}

func TestTheKeyRegistryNeverRevivesARevokedKey(t *testing.T) {
	world := presentWorld()
	re, other := newFake(t, "re.example.com", world), newFake(t, "re.example.org", world)
	list := List{re.follower(Config{}), other.follower(Config{})}
	re.sync(list[0], "")
	re.keys[agent] = saipRecord(first)

	world.Set(agent, saipRecord(second))
	wantCause(t, world, list, agent, first, proof.CauseSignatureInvalid) // DNS has a key, so it decides
	world.Set(agent, prooftest.Down)
	wantCause(t, world, list, agent, first, "")
	world.Set(agent)
	if verdict := wantCause(t, world, list, agent, first, ""); verdict.Trust != proof.RegistrySigned || verdict.Security == proof.Secure || re.asked != 1 {
		t.Errorf("asked %d times, for %+v", re.asked, verdict)
	}

	// A revocation may have happened while the log is away, so not even the kept answer counts.
	re.tamper = away
	re.sync(list[0], "404")
	wantCause(t, world, list, agent, first, proof.CauseNoKey)
	re.tamper = nil
	re.sync(list[0], "")
	wantCause(t, world, list, agent, first, "")

	other.revoke(prooftest.Public(first))
	other.sync(list[1], "")
	wantCause(t, world, list, agent, first, proof.CauseNoKey)
	re.revoke(prooftest.Public(first))
	re.sync(list[0], "")
	wantCause(t, world, list[:1], agent, first, proof.CauseNoKey) // though the registry still gives it out

	re.keys[agent] = saipRecord(second)
	world.Set(agent, saipRecord(first))
	wantCause(t, world, list, agent, second, "")
	wantCause(t, world, list, agent, first, proof.CauseKeyRevoked)
}

func TestAnAnswerCountsOnlyForItsRecordAndItsTime(t *testing.T) {
	re := newFake(t, "re.example.com", prooftest.New())
	f := re.follower(Config{})
	re.keys[agent] = saipRecord(first)
	var recorded []byte
	re.tamper = func(path string, body []byte) []byte {
		if !strings.HasPrefix(path, "/key/") {
			return body
		} else if recorded == nil {
			recorded = body
		}
		return recorded
	}
	find := func(id, want string) {
		t.Helper()
		re.sync(f, "")
		_, err := List{f}.Find(t.Context(), "example.com", id, "")
		wantError(t, err, want)
	}
	find("example.agent.bot", "")
	find("example.agent.other", "another record")
	re.Time = re.Time.Add(5 * time.Minute)
	find("example.agent.bot", "expired")
}
