package webbotauth_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/proof/webbotauth"
	"github.com/keyzone/keyzone/records"
)

const agent = "https://bot.example.com"

// host serves one document at every origin's directory, and notes what was asked for.
type host struct {
	proof.Document
	asked []string
}

func hostOf(jwk string) *host {
	return &host{Document: proof.Document{Status: http.StatusOK, Header: http.Header{"Content-Type": {records.DirectoryType}}, Body: []byte(`{"keys":[` + jwk + `]}`)}}
}

func (h *host) Fetch(_ context.Context, url string) (proof.Document, error) {
	h.asked = append(h.asked, url)
	return h.Document, nil
}

func jwkOf(number byte) string {
	return prooftest.Must(records.JWK{Key: prooftest.Public(prooftest.Key(number))}.Render())
}

func verifier(at time.Time, options webbotauth.Options) func(*http.Request) []proof.Verdict {
	v := prooftest.Must(webbotauth.NewVerifier(proof.Config{Resolver: prooftest.New(), Now: func() time.Time { return at }}, options))
	return func(r *http.Request) []proof.Verdict { return v.Verify(r.Context(), webbotauth.Request{Request: r}) }
}

func sign(r *http.Request, signer webbotauth.Signer, at time.Time) *http.Request {
	for name, values := range prooftest.Must(signer.Sign(r, at)) {
		r.Header[name] = append(r.Header[name], values...)
	}
	return r
}

func get() *http.Request {
	return httptest.NewRequest(http.MethodGet, "https://api.example.org/a?b", nil)
}

func TestThePublishedVectors(t *testing.T) {
	for _, file := range []string{"web-bot-auth-v1.json", "web-bot-auth-v2.json"} {
		var vectors []struct {
			Key       map[string]string
			URL       string `json:"target_url"`
			Created   int64  `json:"created_ms"`
			Signature string
			Input     string `json:"signature_input"`
			Agent     string `json:"signature_agent"`
		}
		if err := json.Unmarshal(prooftest.Must(os.ReadFile(testenv.Data(t, file))), &vectors); err != nil || len(vectors) != 4 {
			t.Fatal(len(vectors), err)
		}
		for i, vector := range vectors {
			delete(vector.Key, "d")
			jwk := string(prooftest.Must(json.Marshal(vector.Key)))
			directory := hostOf(jwk)
			options := webbotauth.Options{Fetcher: directory}
			r := httptest.NewRequest(http.MethodGet, vector.URL, nil)
			if r.Header = (http.Header{"Signature": {vector.Signature}, "Signature-Input": {vector.Input}}); vector.Agent != "" {
				r.Header.Set("Signature-Agent", vector.Agent)
			} else {
				options.Keys = append(options.Keys, prooftest.Must(records.ParseJWK(jwk)).Key)
			}
			// Anyone has these keys, so they prove nobody.
			if got := verifier(time.UnixMilli(vector.Created), options)(r)[0]; got.Result != proof.Pass || got.Proved {
				t.Errorf("%s, vector %d: %+v", file, i, got)
			}
			if vector.Agent != "" && directory.asked[0] != "https://signature-agent.test"+records.DirectoryPath {
				t.Error(directory.asked)
			}
			if r.Host = "example.net"; verifier(time.UnixMilli(vector.Created), options)(r)[0].Cause != proof.CauseSignatureInvalid {
				t.Errorf("%s, vector %d passes at another host", file, i)
			}
		}
	}
}

func TestWhatSpoilsASignature(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	replace := func(name, old, replacement string) func(*http.Request, *host) {
		return func(r *http.Request, _ *host) {
			r.Header.Set(name, strings.Replace(r.Header.Get(name), old, replacement, 1))
		}
	}
	for _, c := range []struct {
		name  string
		cause proof.Cause
		age   time.Duration
		spoil func(*http.Request, *host)
	}{
		{"nothing", "", 0, func(r *http.Request, _ *host) { r.Host = "API.example.org:443" }},
		{"old", proof.CauseExpired, 6 * time.Minute, nil},
		{"early", proof.CauseNotYetValid, -time.Hour, nil},
		{"method", proof.CauseSignatureInvalid, 0, func(r *http.Request, _ *host) { r.Method = http.MethodDelete }},
		{"agent", proof.CauseSignatureInvalid, 0, replace("Signature-Agent", "bot.", "other.")},
		{"plain HTTP", proof.CauseMalformed, 0, replace("Signature-Agent", "https", "http")},
		{"a path", proof.CauseMalformed, 0, replace("Signature-Agent", ".com", ".com/keys")},
		{"no authority", proof.CauseMalformed, 0, replace("Signature-Input", `"@authority" `, "")},
		{"another algorithm", proof.CauseRecordMismatch, 0, replace("Signature-Input", "ed25519", "hmac-sha256")},
		{"unlisted", proof.CauseNoKey, 0, func(_ *http.Request, h *host) { *h = *hostOf(jwkOf(2)) }},
		{"a kid that lies", proof.CauseNoKey, 0, func(_ *http.Request, h *host) {
			*h = *hostOf(strings.Replace(jwkOf(2), prooftest.Public(prooftest.Key(2)).Thumbprint(), prooftest.Public(prooftest.Key(1)).Thumbprint(), 1))
		}},
		{"a key past its exp", proof.CauseKeyExpired, 0, func(_ *http.Request, h *host) { *h = *hostOf(`{"exp":5,` + jwkOf(1)[1:]) }},
		{"a redirect", proof.CauseNoKey, 0, func(_ *http.Request, h *host) { h.Status = http.StatusFound }},
		{"a page", proof.CauseRecordInvalid, 0, func(_ *http.Request, h *host) { h.Header.Set("Content-Type", "text/html") }},
		{"too many keys", proof.CauseRecordInvalid, 0, func(_ *http.Request, h *host) {
			*h = *hostOf(strings.Repeat("{},", records.MaxDirectoryKeys) + jwkOf(1))
		}},
	} {
		for _, dictionary := range []bool{false, true} {
			r, directory := sign(get(), webbotauth.Signer{Agent: agent, Key: prooftest.Key(1), Dictionary: dictionary}, now), hostOf(jwkOf(1))
			if c.spoil != nil {
				c.spoil(r, directory)
			}
			verify := verifier(now.Add(c.age), webbotauth.Options{Fetcher: directory})
			if got := verify(r)[0]; got.Cause != c.cause || got.Proved != (c.cause == "") || got.Action.Admits() != got.Proved || got.Proved && got.Domain != "bot.example.com" {
				t.Errorf("%s: %+v", c.name, got)
			} else if again := verify(r)[0]; again.Action.Admits() {
				t.Errorf("%s, sent again: %+v", c.name, again)
			}
		}
	}
}

func TestSeveralSignaturesAreBounded(t *testing.T) {
	now, r, directory := time.Now(), get(), hostOf(jwkOf(1))
	for n := 1; n <= webbotauth.MaxSignatures+1; n++ {
		sign(r, webbotauth.Signer{Agent: fmt.Sprintf("https://bot%d.example.com", n), Key: prooftest.Key(1), Dictionary: true}, now)
		directory.asked = nil
		switch verdicts := verifier(now, webbotauth.Options{Fetcher: directory})(r); {
		case n > webbotauth.MaxSignatures && (verdicts[0].Action.Admits() || len(directory.asked) > 0):
			t.Errorf("%+v after %q", verdicts, directory.asked)
		case n <= webbotauth.MaxSignatures && (len(verdicts) != n || !verdicts[0].Proved || !verdicts[n-1].Proved || verdicts[n-1].Domain != fmt.Sprintf("bot%d.example.com", n)):
			t.Errorf("%d: %+v", n, verdicts)
		}
	}
}

func TestNoDirectoryIsFetchedFromAPrivateAddress(t *testing.T) {
	var dialled []netip.AddrPort
	addresses := map[string]string{"a.example.com": "127.0.0.1", "b.example.com": "10.1.2.3", "c.example.com": "169.254.169.254", "d.example.com": "::ffff:192.168.0.1", "127.0.0.1": "127.0.0.1"}
	fetcher := prooftest.Must(proof.NewFetcher(proof.FetcherConfig{
		LookupIP: func(_ context.Context, name string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr(addresses[name])}, nil
		},
		Dial: func(_ context.Context, address netip.AddrPort) (net.Conn, error) {
			dialled = append(dialled, address)
			return nil, errors.New("no network")
		},
	}))
	for name := range maps.Keys(addresses) {
		r := sign(get(), webbotauth.Signer{Agent: agent, Key: prooftest.Key(1)}, time.Now())
		r.Header.Set("Signature-Agent", `"https://`+name+`"`)
		if got := verifier(time.Now(), webbotauth.Options{Fetcher: fetcher})(r)[0]; got.Result != proof.PermError || len(dialled) > 0 {
			t.Errorf("%s: %+v, after %v", name, got, dialled)
		}
	}
}

func FuzzVerify(f *testing.F) {
	now := time.Unix(1_800_000_000, 0)
	for _, dictionary := range []bool{false, true} {
		h := sign(get(), webbotauth.Signer{Agent: agent, Key: prooftest.Key(2), Dictionary: dictionary}, now).Header
		f.Add(h.Get("Signature-Agent"), strings.Replace(h.Get("Signature-Input"), prooftest.Public(prooftest.Key(2)).Thumbprint(), prooftest.Public(prooftest.Key(1)).Thumbprint(), 1), h.Get("Signature"))
	}
	verify := verifier(now, webbotauth.Options{Fetcher: hostOf(jwkOf(1))})
	f.Fuzz(func(t *testing.T, agent, input, signature string) {
		r := get()
		r.Header = http.Header{"Signature-Agent": {agent}, "Signature-Input": {input}, "Signature": {signature}}
		for _, verdict := range verify(r) {
			if verdict.Result == proof.Pass {
				t.Errorf("it passes without the key: %+v", verdict)
			}
		}
	})
}
