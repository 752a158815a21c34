package saip

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

const (
	vendorName = "_saip.acme.example"
	agentName  = "nyc._saip.acme.example"
	id         = "acme.crawler.nyc"
	// start and covered are the opening of a header, and of its canonical string.
	start   = `id="acme.crawler.nyc"; ts="1800000000"; nonce="f3k9p2m1"; future="a;b"; `
	covered = "id=acme.crawler.nyc;ts=1800000000;nonce=f3k9p2m1;"
)

var (
	get    = Request{Method: "GET", Target: "/data?format=json"}
	master = []byte("a secret of enough bytes")
)

func record(key byte) string { return Must(records.SAIP{Key: Public(Key(key))}.Render()) }

// setUp publishes key 1 for the agent, with more tags, and key 2 for the vendor.
func setUp(tags string, options Options) (*World, *Verifier, Signer) {
	w := New()
	w.Set(agentName, record(1)+tags)
	w.Set(vendorName, record(2))
	options.Vendors = map[string]string{"acme": "Acme.example."}
	return w, Must(NewVerifier(w.Config(), options)), Signer{ID: id, Key: Key(1), Record: record(1) + tags}
}

func send(t *testing.T, w *World, v *Verifier, s Signer, r Request) Verdict {
	return v.Verify(t.Context(), Must(s.Sign(r, w.Time)), r)
}

func by(key byte, text string) string {
	return base64.StdEncoding.EncodeToString(ed25519.Sign(Key(key), []byte(text)))
}

func urlKey(key byte) string { return base64.RawURLEncoding.EncodeToString(Public(Key(key)).Bytes) }

// TestHandMadeHeaders spells out the draft's strings apart from the signer.
func TestHandMadeHeaders(t *testing.T) {
	const http, smtp = covered + "method=GET;path=/data?format=json", covered + "phase=EHLO;helo=relay.example"
	helo := Request{Helo: "relay.example"}
	native := func(certifier, signer byte, action, canonical string) string {
		certified := string(Public(Key(7)).Bytes) + id + "1800000000f3k9p2m1" + action
		return fmt.Sprintf(`rpk="%s"; rcert="%s"; sig="%s"`, urlKey(7), by(certifier, certified), by(signer, canonical))
	}
	stateless := func(claimed, signer byte) string {
		return fmt.Sprintf(`pk="%s"; sig="%s"`, urlKey(claimed), by(signer, http))
	}
	good, mac := native(1, 7, "GET/data?format=json", http), `; mac="B8:27:EB:4A:3C:11"`
	macProof := func(kind string) string {
		return `; mac_proof="` + by(1, kind+"\xb8\x27\xeb\x4a\x3c\x111800000000f3k9p2m1") + `"`
	}
	for name, c := range map[string]struct {
		rest    string
		request Request
		want    proof.Result
	}{
		"vendor key":              {`sig="` + by(2, http) + `"`, get, proof.Pass},
		"vendor key over SMTP":    {`sig="` + by(2, smtp) + `"`, helo, proof.Pass},
		"SMTP replayed over HTTP": {`sig="` + by(2, smtp) + `"`, get, SigInvalid},
		"native":                  {good, get, proof.Pass},
		"native over SMTP":        {native(1, 7, "EHLOrelay.example", smtp), helo, proof.Pass},
		"certified by the vendor": {native(2, 7, "GET/data?format=json", http), get, SigInvalid},
		"certified for elsewhere": {native(1, 7, "GET/", http), get, SigInvalid},
		"not the rolling key":     {native(1, 8, "GET/data?format=json", http), get, SigInvalid},
		"rpk as a DER key":        {strings.Replace(good, urlKey(7), base64.RawURLEncoding.EncodeToString(Must(x509.MarshalPKIXPublicKey(Key(7).Public()))), 1), get, proof.Pass},
		"rpk with padding":        {strings.Replace(good, urlKey(7), urlKey(7)+"=", 1), get, proof.Pass},
		"rpk cut short":           {strings.Replace(good, urlKey(7), urlKey(7)[4:], 1), get, Malformed},
		"rpk of small order":      {strings.Replace(good, urlKey(7), "AQ"+strings.Repeat("A", 41), 1), get, Malformed},
		"rpk off the curve":       {strings.Replace(good, urlKey(7), "Ag"+strings.Repeat("A", 41), 1), get, Malformed},
		"pk of the agent":         {stateless(1, 1), get, proof.Pass},
		"pk of the vendor":        {stateless(2, 2), get, proof.Pass},
		"pk of a stranger":        {stateless(9, 9), get, SelfAsserted},
		"pk borrowed":             {stateless(1, 9), get, SigInvalid},
		"pk beside rpk":           {good + `; pk="` + urlKey(1) + `"`, get, Malformed},
		"real MAC":                {good + mac + macProof("real"), get, proof.Pass},
		"MAC of the wrong kind":   {good + mac + macProof("virtual"), get, MACMismatch},
		"another MAC":             {good + `; mac="B8:27:EB:4A:3C:12"` + macProof("real"), get, MACMismatch},
		"MAC with no proof":       {good + mac, get, Malformed},
		"two ids":                 {good + `; id="acme.other"`, get, Malformed},
		"unquoted":                {"sig=" + by(2, http), get, Malformed},
	} {
		_, v, _ := setUp("; mac=B8:27:EB:4A:3C:11", Options{})
		verdict := v.Verify(t.Context(), start+`alg="ed25519"; `+c.rest, c.request)
		if passed := c.want == proof.Pass; verdict.Result != c.want || verdict.Action.Admits() != passed || (verdict.Class == Verified) != passed {
			t.Errorf("%s: %+v", name, verdict)
		}
	}
}

func TestWhatDNSHolds(t *testing.T) {
	for _, c := range []struct {
		values []string
		want   proof.Result
	}{
		{[]string{record(3), "v=saip1; pk=broken", record(1) + "; exp=1800000000"}, proof.Pass},
		{[]string{record(3), record(1) + "; exp=1799999999"}, Expired},
		{[]string{record(3)}, SigInvalid},
		{nil, NoKey},
		{[]string{"v=saip1; pk=broken"}, proof.PermError},
		{[]string{Bogus}, proof.TempError},
	} {
		w, v, s := setUp("", Options{})
		w.Set(agentName, c.values...)
		w.Set(vendorName, record(1)) // which must not stand in
		if verdict := send(t, w, v, s, get); verdict.Result != c.want || verdict.Action.Admits() != (c.want == proof.Pass) {
			t.Errorf("%q: %+v", c.values, verdict)
		}
	}
	w, v, s := setUp("", Options{})
	w.ZeroTTL = true
	Want(t, send(t, w, v, s, get).Verdict, proof.PermError, proof.Reject)
}

func TestTimeReplayAndClasses(t *testing.T) {
	w, v, s := setUp("; mac="+records.VirtualMAC(Public(Key(1))).String(), Options{})
	field := Must(s.Sign(get, w.Time.Add(-300*time.Second)))
	if verdict := v.Verify(t.Context(), field, Request{Method: "PUT", Target: "/"}); verdict.Class != FalseClaim {
		t.Errorf("forged: %+v", verdict)
	}
	if verdict := v.Verify(t.Context(), field, get); verdict.Class != Verified || !verdict.MACBound || verdict.Record != agentName {
		t.Errorf("good: %+v", verdict)
	}
	Want(t, v.Verify(t.Context(), field, get).Verdict, NonceReused, proof.Reject)
	Want(t, v.Verify(t.Context(), Must(s.Sign(get, w.Time.Add(301*time.Second))), get).Verdict, TimestampInvalid, proof.Reject)
	if verdict := v.Verify(t.Context(), "", get); verdict.Class != Anonymous || verdict.Action != proof.Accept {
		t.Errorf("unsigned: %+v", verdict)
	}
	s.ID = "other.crawler.nyc"
	Want(t, send(t, w, v, s, get).Verdict, UnknownVendor, proof.Reject)

	w, v, s = setUp("; mac=02:00:00:00:00:01", Options{})
	Want(t, send(t, w, v, s, get).Verdict, MACMismatch, proof.Reject)
}

func TestSource(t *testing.T) {
	lookUp := func(_ context.Context, addr netip.Addr) (uint32, error) {
		if addr.Is6() {
			return 0, errors.New("no route")
		}
		return 64000 + uint32(addr.As4()[3]), nil
	}
	for _, c := range []struct {
		tags, source string
		options      Options
		result       proof.Result
		class        Class
	}{
		{"; ip=192.0.2.0/24", "::ffff:192.0.2.9", Options{}, proof.Pass, Verified},
		{"; ip=192.0.2.0/24", "203.0.113.9", Options{}, SourceMismatch, FalseClaim},
		{"; ip=192.0.2.0/24", "203.0.113.9", Options{TolerateSource: true}, proof.Pass, PartlyVerified},
		{"; ip=192.0.2.0/24; asn=64009", "203.0.113.9", Options{ASN: lookUp}, proof.Pass, Verified},
		{"; ip=192.0.2.0/24; asn=64009", "203.0.113.9", Options{}, proof.Pass, PartlyVerified},
		{"; asn=64009", "203.0.113.8", Options{ASN: lookUp}, SourceMismatch, FalseClaim},
		{"; asn=64009", "2001:db8::1", Options{ASN: lookUp}, proof.TempError, FalseClaim},
	} {
		w, v, s := setUp(c.tags, c.options)
		request := get
		request.Source = netip.MustParseAddr(c.source)
		if verdict := send(t, w, v, s, request); verdict.Result != c.result || verdict.Class != c.class {
			t.Errorf("%s from %s: %+v", c.tags, c.source, verdict)
		}
	}
}

func TestRollingKeys(t *testing.T) {
	sequences := new(MemorySequences)
	w, v, s := setUp("", Options{Sequences: sequences})
	rolling := func(sequence uint64) Verdict {
		return v.Verify(t.Context(), Must(s.SignRolling(RollingKey{master, sequence}, get, "fw=2", w.Time)), get)
	}
	Want(t, rolling(0).Verdict, NoKey, proof.Reject)
	sequences.Set(id, RollingKey{master, 258})

	sum := func(key []byte, text string) []byte {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(text))
		return mac.Sum(nil)
	}
	handMade := base64.StdEncoding.EncodeToString(sum(sum(master, id+"\x00\x00\x00\x00\x00\x00\x01\x02"), covered+"method=GET;path=/data?format=json"))
	Want(t, v.Verify(t.Context(), start+`alg="hmac-sha256"; sig="`+handMade+`"`, get).Verdict, proof.Pass, proof.Accept)
	for _, step := range []struct {
		sequence, next uint64
		want           proof.Result
	}{{258, 259, SequenceReused}, {264, 0, SigInvalid}, {263, 264, proof.Pass}, {260, 0, SigInvalid}, {264, 265, proof.Pass}} {
		verdict, key := rolling(step.sequence), RollingKey{master, step.sequence}
		if verdict.Result != step.want || verdict.NextSequence != step.next || key.Audit(id, "fw=2", verdict.Telemetry) != verdict.Proved || key.Audit(id, "fw=3", verdict.Telemetry) {
			t.Errorf("%d: %+v", step.sequence, verdict)
		}
	}
	w.Set(agentName)
	Want(t, rolling(265).Verdict, NoKey, proof.Reject)
}

func FuzzHeader(f *testing.F) {
	w, _, s := setUp("; mac=B8:27:EB:4A:3C:11; aloi=api", Options{})
	s.Key = Key(9)
	f.Add(Must(s.Sign(get, w.Time)))
	f.Add(Must(s.SignRolling(RollingKey{Master: master}, get, "a=b", w.Time)))
	f.Add(start + `alg="ed25519"; pk="` + urlKey(1) + `"; sig="AA=="; x="\""`)
	f.Fuzz(func(t *testing.T, field string) {
		_, v, _ := setUp("", Options{})
		verdict := v.Verify(t.Context(), field, get)
		if verdict.Result == proof.Pass || verdict.Reason == "" || strings.ContainsAny(verdict.Reason, "\r\n\x1b") {
			t.Errorf("%+v", verdict)
		}
	})
}
