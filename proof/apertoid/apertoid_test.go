package apertoid

import (
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

const (
	policyName = "_apertoid.example.com"
	agentName  = "bot._apertoid.example.com"
)

var post = Request{Method: "POST", Target: "/a?b=c", Body: []byte("body")}

// agent gives the record of a key, which the key voucher has signed unless it is 0.
func agent(key, voucher byte) string {
	record := records.ApertoID{URL: "https://agents.example.com/a", Key: Public(Key(key))}
	if voucher != 0 {
		record.Prev = ed25519.Sign(Key(voucher), record.Key.Bytes)
	}
	return Must(record.Render())
}

func setUp() (*World, *Verifier) {
	w := New()
	w.Set(policyName, "v=spf1 -all", "v=APERTOID1; p=reject")
	w.Set(agentName, agent(1, 0))
	return w, Must(NewVerifier(w.Config(), Options{}))
}

func signed(w *World, key byte) string {
	return Must(Signer{Domain: "Example.com", Selector: "bot", Key: Key(key)}.Sign(post, w.Time))
}

func TestResultsAndActions(t *testing.T) {
	for name, c := range map[string]struct {
		policy, agent []string
		result        proof.Result
		action        proof.Action
	}{
		"good":              {nil, nil, proof.Pass, proof.Accept},
		"no policy":         {[]string{}, nil, proof.None, proof.Accept},
		"malformed policy":  {[]string{"v=APERTOID1"}, nil, proof.PermError, proof.Accept},
		"policy down":       {[]string{Down}, nil, proof.TempError, proof.Defer},
		"bogus":             {nil, []string{Bogus}, proof.TempError, proof.Defer},
		"no agent":          {nil, []string{}, proof.PermError, proof.Reject},
		"two agents":        {nil, []string{agent(1, 0), agent(2, 0)}, proof.PermError, proof.Reject},
		"revoked beside":    {nil, []string{agent(1, 0), "v=APERTOID1; status=revoked"}, Revoked, proof.Reject},
		"expired":           {nil, []string{agent(1, 0) + "; exp=1799999999"}, Expired, proof.Reject},
		"last second":       {nil, []string{agent(1, 0) + "; exp=1800000000"}, proof.Pass, proof.Accept},
		"dangling include":  {nil, []string{"v=APERTOID1; include=x._apertoid.example.net"}, proof.TempError, proof.Defer},
		"other key":         {nil, []string{agent(2, 0)}, SigInvalid, proof.Reject},
		"other key, warned": {[]string{"v=APERTOID1; p=warn"}, []string{agent(2, 0)}, SigInvalid, proof.Flag},
		"other key, lax":    {[]string{"v=APERTOID1; p=none"}, []string{agent(2, 0)}, SigInvalid, proof.Accept},
	} {
		t.Run(name, func(t *testing.T) {
			w, v := setUp()
			if c.policy != nil {
				w.Set(policyName, c.policy...)
			}
			if c.agent != nil {
				w.Set(agentName, c.agent...)
			}
			Want(t, v.Verify(t.Context(), signed(w, 1), post), c.result, c.action)
		})
	}
}

func TestOnlyAVerifiedSignatureSpendsItsNonce(t *testing.T) {
	w, v := setUp()
	w.Set(policyName, "v=APERTOID1; p=none")
	field := signed(w, 1)
	Want(t, v.Verify(t.Context(), field, Request{Method: "GET", Target: "/"}), SigInvalid, proof.Accept)
	Want(t, v.Verify(t.Context(), field, post), proof.Pass, proof.Accept)
	Want(t, v.Verify(t.Context(), strings.Replace(field, "s=bot", "S=BOT", 1), post), NonceReused, proof.Reject)
	w.Time = w.Time.Add(-301 * time.Second)
	Want(t, v.Verify(t.Context(), field, post), TimestampInvalid, proof.Reject)
	for _, bad := range []string{field + "==", field + "; n=0123456789abcdef", strings.Replace(field, "n=", "n=A", 1), "d=example.com"} {
		Want(t, v.Verify(t.Context(), bad, post), Malformed, proof.Reject)
	}
}

func TestWhatTheReceiverKnowsOfTheAgent(t *testing.T) {
	w, v := setUp()
	for url, want := range map[string]proof.Result{
		"https://AGENTS.example.com:443/a//?q#f": proof.Pass, "https://agents.example.com/A": URLMismatch,
		"http://agents.example.com/a": URLMismatch, "https://agents.example.com:8443/a": URLMismatch,
	} {
		request := post
		if request.AgentURL = url; v.Verify(t.Context(), signed(w, 1), request).Result != want {
			t.Errorf("%s is not %s", url, want)
		}
	}
	request := post
	request.AgentKey = Public(Key(2)).Bytes
	Want(t, v.Verify(t.Context(), signed(w, 1), request), KeyMismatch, proof.Reject)
}

func TestAPassThatProvesNothing(t *testing.T) {
	w, v := setUp()
	w.Set(agentName, "v=APERTOID1; url=https://agents.example.com/a")
	if verdict := v.Verify(t.Context(), signed(w, 9), post); verdict.Result != proof.Pass || verdict.Proved {
		t.Errorf("a record with no key: %+v", verdict)
	}
	w.Set(agentName, agent(1, 0))
	config := w.Config()
	config.RequireDNSSEC, w.Security = true, proof.Insecure
	if verdict := Must(NewVerifier(config, Options{})).Verify(t.Context(), signed(w, 1), post); verdict.Proved || verdict.Action != proof.Reject {
		t.Errorf("an insecure key: %+v", verdict)
	}
}

func TestPrev(t *testing.T) {
	w, v := setUp()
	for i, step := range []struct {
		key, voucher byte
		after        time.Duration
		want         proof.Result
	}{
		{1, 9, 0, proof.Pass},  // nothing is known yet
		{2, 9, 0, KeyMismatch}, // a stranger vouches
		{2, 9, 0, KeyMismatch}, // and is not learnt by trying
		{2, 1, 0, proof.Pass},
		{1, 9, 0, proof.Pass},         // a slower cache
		{3, 0, 0, proof.Pass},         // prev is optional
		{5, 4, time.Hour, proof.Pass}, // a rotation went unseen
	} {
		w.Time = w.Time.Add(step.after)
		w.Set(agentName, agent(step.key, step.voucher))
		if verdict := v.Verify(t.Context(), signed(w, step.key), post); verdict.Result != step.want {
			t.Errorf("step %d: %+v", i, verdict)
		}
	}
}

func FuzzHeader(f *testing.F) {
	w, _ := setUp()
	f.Add(signed(w, 2))
	f.Add("d=;;s==\x00; t=99999999999999999999")
	f.Fuzz(func(t *testing.T, field string) {
		_, v := setUp()
		verdict := v.Verify(t.Context(), field, post)
		if verdict.Result == proof.Pass || verdict.Reason == "" || strings.ContainsAny(verdict.Reason, "\r\n\x1b") {
			t.Errorf("%+v", verdict)
		}
	})
}
