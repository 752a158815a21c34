package revoke_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/crypto/ssh"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
)

const dated = "zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {dkim: {keys: {news: {algorithm: ed25519, labels: dated}}}}}"

// rotated gives a site whose identity has one key draining, and one active.
func rotated(t *testing.T) *statetest.Site {
	s := statetest.New(t)
	s.Apply(dated)
	s.Pass(24 * time.Hour)
	s.Rotate("news")
	s.Pass(time.Hour)
	if s.Run(); s.States("news") != "draining active" {
		t.Fatal(s.States("news"))
	}
	return s
}

func TestAnOldLabelSaysThatTheActiveKeyEndsToo(t *testing.T) {
	s := rotated(t)
	for pattern, warned := range map[string]bool{"news-20270101._domainkey.example.com": true, "news-20270102._domainkey.example.com": false, "news": false} {
		stop := errors.New("stop")
		_, err := s.Revoker.Revoke(t.Context(), revoke.Request{Patterns: []string{pattern}, Scope: config.Everything(), ListKeys: true, Agree: func(choice *revoke.Choice) error {
			if len(choice.Keys) != 2 || (len(choice.Warnings) > 0) != warned {
				t.Errorf("%s: %+v", pattern, choice)
			}
			return stop
		}})
		if !errors.Is(err, stop) || s.States("news") != "draining active" {
			t.Fatalf("%v, and the keys are %s", err, s.States("news"))
		}
	}
}

func TestOneKeyIsRevokedAlone(t *testing.T) {
	s := rotated(t)
	result := s.RevokeAs(revoke.Request{Key: s.Identity("news").Keys[0].Fingerprint[:9]})
	if !result.Confirmed || s.States("news") != "revoked active" || s.Identity("news").Revoked {
		t.Fatalf("%s: %+v", s.States("news"), result)
	}
	if s.RevokeAs(revoke.Request{Key: s.Path("state/keys/news._domainkey.example.com/key.pem")}); !s.Identity("news").Revoked {
		t.Fatal("the identity lost its last key, and is not revoked")
	}
}

func TestAKeyIsFoundInEveryFormAndEveryPlace(t *testing.T) {
	key := statetest.Key(1)
	pkcs8, _ := x509.MarshalPKCS8PrivateKey(key)
	openSSH, _ := ssh.MarshalPrivateKey(key, "")
	fingerprint := sha256.Sum256(key[ed25519.SeedSize:])
	for name, text := range map[string]string{
		"PKCS8": string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: pkcs8})), "OpenSSH": string(pem.EncodeToMemory(openSSH)),
		"seed": hex.EncodeToString(key.Seed()), "rspamd": base64.StdEncoding.EncodeToString(key), "public": statetest.Public(1),
		"record": statetest.DKIM(1), "fingerprint": hex.EncodeToString(fingerprint[:]) + "\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			s := statetest.New(t)
			host := s.Host("ns.host.test", "example.net")
			host.Put(`old._domainkey 7200 TXT "` + statetest.DKIM(1) + `"` + "\nold._domainkey 7200 TXT theirs")
			s.Write("zone", "$TTL 60\n@ SOA ns.test. h 1 1 1 1 1\n@ NS ns.test.\nhand._domainkey TXT \""+statetest.DKIM(1)+"\"\n")
			s.Apply("zones: {example.com: {file: zone}, example.net: " + host.Settings + "}\n" +
				"domains: {example.com: {saip: {agents: {a: {public_key: " + statetest.Public(1) + "}, b: {}}}}}")
			s.Write("leak", text)
			result := s.RevokeAs(revoke.Request{Key: s.Path("leak")})
			if len(result.Revoked) != 3 || !result.Confirmed || result.CachedUntil.Sub(s.State.Now()) < 2*time.Hour || s.States("b") != "active" {
				t.Fatalf("%+v", result)
			}
			for _, record := range append(s.Served("example.com"), host.Records()...) {
				if record.Type == dns.TypeTXT && slices.Contains(keyrecord.Keys(record.Data), store.Fingerprint(fingerprint[:16])) {
					t.Errorf("%s still holds the key", record.Name)
				}
			}
			statetest.Want(t, statetest.Values(host, "old._domainkey.example.net"), "theirs")
		})
	}
}

func TestAnUnknownKeyIsAnErrorThatDoesNotRepeatIt(t *testing.T) {
	s := rotated(t)
	for _, text := range []string{hex.EncodeToString(statetest.Key(9).Seed()), "abc", "not-a-key-at-all"} {
		if _, err := s.Revoker.Revoke(t.Context(), revoke.Request{Key: text}); !fault.IsInput(err) || strings.Contains(err.Error(), text) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestARekeyIsNotClaimedNorRepeatedWhileAServerIsDown(t *testing.T) {
	s := statetest.New(t)
	secondary := s.Secondary("ns.test", "example.com")
	s.Apply("zones: {example.com: {nameservers: [ns.test], confirm: [" + strconv.Quote(secondary.Address) + "]}}\ndomains: {example.com: {saip: {agents: {a: {}}}}}")
	secondary.Down.Store(true)
	request := revoke.Request{Patterns: []string{"a"}, Rekey: true}
	for range 2 {
		if result := s.RevokeAs(request); len(result.Rekeyed) > 0 || len(result.RekeyPending) != 1 || s.States("a") != "revoked pending" {
			t.Fatalf("%s: %+v", s.States("a"), result)
		}
	}
	secondary.Down.Store(false)
	if result := s.RevokeAs(request); len(result.Rekeyed) != 1 || s.States("a") != "revoked active" {
		t.Fatalf("%s: %+v", s.States("a"), result)
	}
	if s.RevokeAs(request); s.States("a") != "revoked revoked active" {
		t.Fatalf("a delivered key was spared: %s", s.States("a"))
	}
}

func TestADelegateDoesNotComeBackToItsOldKey(t *testing.T) {
	s := statetest.New(t)
	host, esp := s.Host("ns.host.test", "example.com"), s.Host("ns.esp.test", "example.net")
	esp.Put(`k 60 TXT "` + statetest.DKIM(1) + `"`)
	s.Apply("zones: {example.com: " + host.Settings + "}\ndomains: {example.com: {saip: {agents: {a: {public_key: " + statetest.Public(2) + "}}}, dkim: {keys: {esp: {delegate: k.example.net}}}}}")
	s.Revoke("esp", "a")
	reinstate := func(key int, how revoke.Reinstatement) error {
		esp.Drop("k.example.net")
		esp.Put(`k 60 TXT "` + statetest.DKIM(key) + `"`)
		_, err := s.Revoker.Reinstate(t.Context(), statetest.Name("esp._domainkey.example.com"), how)
		return err
	}
	statetest.Want(t, reinstate(1, revoke.Reinstatement{}), "still holds the key")
	statetest.Want(t, reinstate(2, revoke.Reinstatement{SameKey: true}), "was revoked, as a._saip.example.com")
	s.Check(reinstate(3, revoke.Reinstatement{}))
}
