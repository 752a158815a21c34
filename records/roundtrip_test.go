package records_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"flag"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

func TestMain(m *testing.M) {
	must(0, flag.Set("rapid.seed", "1"))
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	edPrivate = ed25519.NewKeyFromSeed([]byte(strings.Repeat("\x02", 32)))
	edKey     = must(records.FromCrypto(edPrivate.Public()))
	ecPrivate = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	ecKey     = must(records.FromCrypto(ecPrivate.Public()))
	salt      = records.PublicKey{Algorithm: records.KDFHMACSHA256, Bytes: []byte("sixteen byte salt")}

	rsaPrivate = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })
)

func rsaKey() records.PublicKey { return must(records.FromCrypto(rsaPrivate().Public())) }

// published sends a value through TXT strings and a master file, and has both
// keyzone and miekg/dns read that file.
func published(t rapid.TB, value string) string {
	var text strings.Builder
	must(0, zone.Write(&text, []zone.RRset{{Name: zone.Root, Type: dns.TypeTXT, Data: [][]byte{zone.PackTXT(value)}}}))
	file := must(zone.Read(strings.NewReader(text.String()), "z", zone.Options{Origin: zone.Root}))
	other := must(zone.FromRR(must(dns.NewRR(text.String()))))
	if len(file.Records) != 1 || zone.JoinTXT(other.Data[0]) != value {
		t.Fatalf("%v\n%s", file.Problems, &text)
	}
	return zone.JoinTXT(file.Records[0].Data)
}

func roundTrip[R interface{ Render() (string, error) }](t rapid.TB, record R, parse func(string) (R, error), key records.PublicKey) {
	value, err := record.Render()
	if err != nil {
		t.Fatalf("%+v: %v", record, err)
	}
	if got, err := parse(published(t, value)); err != nil || !reflect.DeepEqual(got, record) {
		t.Fatalf("%q\ngot  %+v, %v\nwant %+v", value, got, err, record)
	}
	if !key.IsZero() && !slices.ContainsFunc(records.KeysIn(value), key.Equal) {
		t.Fatalf("KeysIn misses the key in %q", value)
	}
}

func optional[T any](t *rapid.T, values *rapid.Generator[T]) (value T) {
	if rapid.Bool().Draw(t, "present") {
		return values.Draw(t, "value")
	}
	return value
}

func oneOf(values ...string) *rapid.Generator[string] { return rapid.SampledFrom(values) }

var (
	texts = rapid.StringMatching(`[a-z"\\é€😀=]([ -:<-~"\\é€😀]{0,300}[a-z"\\é€😀=])?`)
	times = rapid.Map(rapid.Int64Range(0, 253402300799), func(s int64) time.Time { return time.Unix(s, 0).UTC() })
	keys  = rapid.Map(rapid.SliceOfN(rapid.Byte(), 32, 32), func(seed []byte) records.PublicKey {
		return must(records.FromCrypto(ed25519.NewKeyFromSeed(seed).Public()))
	})
	hashes = rapid.SampledFrom([][]string{{"sha256"}, {"sha256", "sha512"}})
)

func TestRenderThenParse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flag := func() bool { return rapid.Bool().Draw(t, "flag") }
		key := keys.Draw(t, "key")
		saip := records.SAIP{
			Key: key, SPKI: flag(), RE: optional(t, oneOf("re1.example", "RE.example.")), Expires: optional(t, times),
			ASNs: optional(t, rapid.SliceOfN(rapid.Uint32(), 1, 40)),
			IPs:  optional(t, rapid.Just([]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")})),
			MAC:  optional(t, rapid.Just(records.VirtualMAC(key))),
		}
		if flag() {
			saip.ALOI = records.ALOI{Intent: "crawl", Scope: optional(t, texts), Rate: optional(t, oneOf("10/sec")), Exclude: optional(t, texts), UserAgent: optional(t, texts), Expires: optional(t, times)}
		}
		roundTrip(t, saip, records.ParseSAIP, key)

		uasi := records.UASI{Key: rapid.SampledFrom([]records.PublicKey{key, ecKey, rsaKey(), salt}).Draw(t, "uasi"), SignOnly: flag(), Testing: flag(), Hashes: optional(t, hashes), Expires: optional(t, times), Notes: optional(t, texts)}
		roundTrip(t, uasi, records.ParseUASI, uasi.Key)

		modes, uris := oneOf("none", "report", "enforce"), oneOf("mailto:a@example.com", "https://example.com/r?a=b,c")
		roundTrip(t, records.UASIPolicy{
			Mode: modes.Draw(t, "p"), SubdomainMode: optional(t, modes), Percent: rapid.Ptr(rapid.IntRange(0, 100), true).Draw(t, "pct"), RUA: optional(t, uris), RUF: optional(t, uris),
			Bindings: optional(t, rapid.SliceOfN(oneOf(records.UASIBindings()...), 1, 3)), ReportLevel: optional(t, oneOf("d", "s", "f")),
			MinTrust: optional(t, oneOf("dnssec", "https", "any")), Alignment: optional(t, oneOf("relaxed", "strict")),
		}, records.ParseUASIPolicy, records.PublicKey{})

		agent := records.ApertoID{Key: key, Expires: optional(t, times), Type: optional(t, oneOf("ai", "human", "hybrid")), Prev: optional(t, rapid.SliceOfN(rapid.Byte(), 64, 64))}
		if agent.URL = optional(t, rapid.StringMatching(`https://example\.com/[a-z=&?]{0,300}`)); agent.URL == "" {
			agent.Include = must(zone.ParseName("a._apertoid.example.net"))
		}
		roundTrip(t, agent, records.ParseApertoID, key)
		roundTrip(t, records.ApertoIDPolicy{Mode: oneOf("reject", "warn", "none").Draw(t, "p"), RUA: optional(t, oneOf("mailto:a@example.com"))}, records.ParseApertoIDPolicy, records.PublicKey{})

		dkim := records.DKIM{Key: rapid.SampledFrom([]records.PublicKey{key, rsaKey()}).Draw(t, "dkim"), Hashes: optional(t, hashes), Services: optional(t, rapid.Just([]string{"email", "*"})), Strict: flag(), Testing: flag(), Notes: optional(t, texts)}
		roundTrip(t, dkim, records.ParseDKIM, dkim.Key)
	})
	roundTrip(t, records.ApertoID{Revoked: true}, records.ParseApertoID, records.PublicKey{})
	roundTrip(t, records.DKIM{Revoked: true}, records.ParseDKIM, records.PublicKey{})
	roundTrip(t, records.SAIP{}, records.ParseSAIP, records.PublicKey{})
}

func TestAwkwardBytesAtEveryOffsetAroundTheSplits(t *testing.T) {
	for _, awkward := range []string{`"`, `\`, `\"`, `\\`, `\065`, "é", "€", "😀", " x"} {
		for pad := 1; pad < 520; pad++ {
			text := strings.Repeat(".", pad) + awkward
			roundTrip(t, records.UASI{Key: edKey, Notes: text}, records.ParseUASI, edKey)
			roundTrip(t, records.SAIP{ALOI: records.ALOI{Intent: "api", UserAgent: text + "z"}}, records.ParseSAIP, records.PublicKey{})
		}
	}
}

// FuzzParse checks that whatever parses and renders is then stable.
func FuzzParse(f *testing.F) {
	for _, c := range parseCases() {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		records.KeysIn(text)
		if key, err := records.ParsePublicKey(text, ""); err == nil && key.Validate() != nil {
			t.Errorf("%q gave a bad key", text)
		}
		for name, reread := range formats {
			if once, _, err := reread(text); err == nil && once != "" {
				if twice, _, err := reread(once); err != nil || twice != once {
					t.Errorf("%s: %q became %q, %v", name, once, twice, err)
				}
			}
		}
	})
}
