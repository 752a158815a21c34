package httpsig

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func header(lines ...string) http.Header {
	h := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, value)
	}
	return h
}

func parseOne(input, value string) (Signature, error) {
	found, err := Parse(http.Header{InputHeader: {"s=" + input}, SignatureHeader: {"s=:" + value + ":"}}, "")
	if err != nil {
		return Signature{}, err
	}
	if len(found) != 1 {
		return Signature{}, errors.New("no signature")
	}
	return found[0], found[0].Malformed
}

// The public keys, messages and signatures here are quoted from RFC 9421.
func TestTheRFCsSignatures(t *testing.T) {
	public := func(der string) crypto.PublicKey {
		return must(x509.ParsePKIXPublicKey(must(base64.StdEncoding.DecodeString(der))))
	}
	keys := map[string]crypto.PublicKey{
		"test-key-ed25519":  public("MCowBQYDK2VwAyEAJrQLj5P/89iXES9+vFgrIy29clF9CC/oPPsw3c5D0bs="),
		"test-key-ecc-p256": public("MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEqIVYZVLCrPZHGHjP17CTW0/+D9Lfw0EkjqF7xB4FivAxzic30tMM4GF+hR6Dxh71Z50VGGdldkkDXZCnTNnoXQ=="),
	}
	const json = "Content-Type: application/json"
	request := Message{Method: "POST", Authority: "example.com", Target: "/foo?param=Value&Pet=dog", Header: header(
		"Date: Tue, 20 Apr 2021 02:07:55 GMT", json, "Content-Length: 18",
		"Content-Digest: sha-512=:WZDPaVn/7XgHaAy8pmojAkGWoRx2UFChF41A2svX+TaPm+AbwAgBWnrIiYllu7BNNyealdVLvRwEmTHWXvJwew==:")}
	good := Message{Status: 200, Header: header(json, "Content-Length: 23",
		"Content-Digest: sha-512=:mEWXIS7MaLRuGgxOBdODa3xqM1XdEvxoYhvlCFJ41QJgJc4GTsPp29l5oGX69wWdXymyU0rjJuahq4l5aGgfLQ==:")}
	busy := Message{Status: 503, Request: &request, Header: header(json,
		"Content-Digest: sha-512=:0Y6iCBzGg5rZtoXS95Ijz03mslf6KAMCloESHObfwnHJDbkkWWQz6PhhU9kxsTbARtY2PTBOzq24uJFpHsMuAg==:")}
	demo := func(method string, lines ...string) Message {
		return Message{Method: method, Authority: "example.org", Target: "/demo?name1=Value1&Name2=value2", Header: header(lines...)}
	}
	const (
		transformInput = `("@method" "@path" "@authority" "accept");created=1618884473;keyid="test-key-ed25519"`
		transform      = "ZT1kooQsEHpZ0I1IjCqtQppOmIqlJPeo7DHR3SoMn0s5JZ1eRGS0A+vyYP9t/LXlh5QMFFQ6cpLt2m0pmj3NDA=="
	)
	for section, c := range map[string]struct {
		message      Message
		input, value string
		valid        bool
	}{
		"B.2.4": {good, `("@status" "content-type" "content-digest" "content-length");created=1618884473;keyid="test-key-ecc-p256"`,
			"wNmSUAhwb5LxtOtOpNa6W5xj067m5hFrj0XQ4fvpaCLx0NKocgPquLgyahnzDnDAUy5eCdlYUEkLIj+32oiasw==", true},
		"B.2.6": {request, `("date" "@method" "@path" "@authority" "content-type" "content-length");created=1618884473;keyid="test-key-ed25519"`,
			"wqcAqbmYJ2ji2glfAMaRy4gruYYnx2nEFN2HN6jrnDnQCK1u02Gb04v9EDgwUPiu4A0w6vuQv5lIp5WPpBKRCw==", true},
		"2.4, first": {busy, `("@status" "content-digest" "content-type" "@authority";req "@method";req "@path";req "content-digest";req);created=1618884479;keyid="test-key-ecc-p256"`,
			"dMT/A/76ehrdBTD/2Xx8QuKV6FoyzEP/I9hdzKN8LQJLNgzU4W767HK05rx1i8meNQQgQPgQp8wq2ive3tV5Ag==", true},
		"2.4, second": {busy, `("@status" "content-digest" "content-type" "@authority";req "@method";req "@path";req "@query";req "content-digest";req "content-type";req "content-length";req);created=1618884479;keyid="test-key-ecc-p256"`,
			"C73J41GVKc+TYXbSobvZf0CmNcptRiWN+NY1Or0A36ISg6ymdRN6ZgR2QfrtopFNzqAyv+CeWrMsNbcV2Ojsgg==", true},
		"4.3": {request, `("@method" "@authority" "@path" "content-digest" "content-type" "content-length");created=1618884475;keyid="test-key-ecc-p256"`,
			"X5spyd6CFnAG5QnDyHfqoSNICd+BUP4LYMz2Q0JXlb//4Ijpzp+kve2w4NIyqeAuM7jTDX+sNalzA8ESSaHD3A==", true},
		"B.4":                {demo("GET", "Accept: application/json", "Accept: */*"), transformInput, transform, true},
		"B.4, joined":        {demo("GET", "Accept: application/json, */*", "Referer: https://developer.example.org/demo"), transformInput, transform, true},
		"B.4, other method":  {demo("POST", "Accept: application/json", "Accept: */*"), transformInput, transform, false},
		"B.4, another order": {demo("GET", "Accept: */*", "Accept: application/json"), transformInput, transform, false},
	} {
		s := must(parseOne(c.input, c.value))
		if base := must(s.Base(c.message)); VerifyBase(keys[s.KeyID], base, s.Value) != c.valid {
			t.Errorf("%s: want %t for\n%s", section, c.valid, base)
		}
	}
	if err := CheckDigest(request.Header, []byte(`{"hello": "world"}`)); err != nil {
		t.Error(err)
	}
}

func TestComponentValues(t *testing.T) {
	m := Message{Method: "GET", Scheme: "https", Authority: "a.example:8443", Target: "/p%2Fq?var=a%20big%0Avalue&bar=with+plus&fa%C3%A7ade%22%3A%20=x&e=&t=1&t=2",
		Header: header("X-Spaced:  a  b ", "X-Two: a, b", "X-Two: c", "X-Empty:", "X-Wide: é", "Priority:a=1,    b=2;x=1;y=2,   c=(a   b   c), d")}
	for identifier, want := range map[string]string{
		`"@target-uri"`: "https://a.example:8443" + m.Target, `"@request-target"`: m.Target, `"@scheme"`: "https", `"@path"`: "/p%2Fq",
		`"@query-param";name="var"`: "a%20big%0Avalue", `"@query-param";name="bar"`: "with%20plus",
		`"@query-param";name="fa%C3%A7ade%22%3A%20"`: "x", `"@query-param";name="e"`: "",
		`"x-spaced"`: "a  b", `"x-two"`: "a, b, c", `"x-two";bs`: ":YSwgYg==:, :Yw==:", `"x-empty"`: "", `"x-wide";bs`: ":w6k=:",
		`"priority";sf`: "a=1, b=2;x=1;y=2, c=(a b c), d", `"priority";key="b"`: "2;x=1;y=2", `"priority";key="c";sf`: "(a b c)", `"priority";key="d"`: "?1",
	} {
		s := must(parseOne("("+identifier+")", "AA=="))
		if base, err := s.Base(m); err != nil || !bytes.HasPrefix(base, []byte(identifier+": "+want+"\n")) {
			t.Errorf("%s: want %q, got %q, %v", identifier, want, base, err)
		}
	}
	for input, want := range map[string]string{
		`("x-absent")`: "not in the message", `("priority";key="z")`: "not in the message", `("@query-param")`: "not in the message",
		`("@query-param";name="t")`: "more than once", `("x-wide")`: "ASCII", `("x-two";sf)`: "type is unknown", `("x-two";tr)`: "not supported",
		`("@status")`: "kind of message", `("@method";req)`: "answers none", `("@signature-params")`: "unknown", `("X-Two")`: "lower case",
		`(token)`: "quoted name", `("priority";bs;key="a")`: "bs beside", `("@method";sf)`: "not supported",
		`("priority";sf;key="a" "priority";key="a";sf)`: "twice", `();created="1"`: "Unix time", `();expires=-1`: "Unix time", `();keyid=a`: "quoted string",
		"(" + strings.Repeat(`"a" `, 65) + ")": "the limit",
	} {
		s, err := parseOne(input, "AA==")
		if err == nil {
			_, err = s.Base(m)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: want %q, got %v", input, want, err)
		}
	}
}

func TestSignaturesStandSideBySide(t *testing.T) {
	h := header("Signature-Agent: a=\"https://a.example\"")
	m := Message{Status: 200, Header: h, Request: &Message{Authority: "example.com"}}
	keys := []crypto.Signer{ed25519.NewKeyFromSeed(make([]byte, 32)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	for _, key := range keys {
		s := Signature{Label: must(FreeLabel(h, "sig")), Tag: "mine", KeyID: `a"b`, Created: time.Unix(1, 0),
			Components: []Component{{Name: "@authority", Request: true}, {Name: "signature-agent", Key: "a"}}}
		if err := s.Sign(m, key); err != nil {
			t.Fatal(err)
		}
		input, value, err := s.Members()
		if err != nil {
			t.Fatal(err)
		}
		h.Add(InputHeader, input)
		h.Add(SignatureHeader, value)
	}
	h.Add(InputHeader, `other=(1 2);tag="theirs"`)
	found := must(Parse(h, "mine"))
	if len(found) != len(keys) {
		t.Fatalf("%+v", found)
	}
	for i, s := range found {
		if base := must(s.Base(m)); !VerifyBase(keys[i].Public(), base, s.Value) || VerifyBase(keys[1-i].Public(), base, s.Value) || s.Covers("signature-agent") {
			t.Errorf("%+v", s)
		}
	}
}

func TestEveryKnownDigestMustMatch(t *testing.T) {
	body := []byte("body")
	for value, ok := range map[string]bool{
		Digest(body): true, "md5=:AA==:, " + Digest(body): true,
		Digest(nil): false, Digest(body) + ", sha-512=:AA==:": false, "md5=:AA==:": false, "sha-256=1": false, "": false, "=": false,
	} {
		if err := CheckDigest(http.Header{DigestHeader: {value}}, body); (err == nil) != ok {
			t.Errorf("%s: %v", value, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`s=("@method" "a";key="b" "a";bs "@query-param";name="q");created=1;tag="t";x=%"a";y=@1;z=1.5`, "s=:AA==:", "b=(1 2);c")
	f.Fuzz(func(t *testing.T, input, value, field string) {
		h := http.Header{InputHeader: {input}, SignatureHeader: {value}, "A": {field}}
		found, _ := Parse(h, "t")
		for _, s := range found {
			if base, err := s.Base(Message{Target: "/?q=1", Header: h}); err == nil && bytes.Count(base, []byte("\n")) != len(s.Components) {
				t.Errorf("%q", base)
			}
		}
	})
}
