package uasi

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

// handMade signs POST https://example.com/a?b=c, and builds the base apart from package httpsig.
func handMade(components, parameters, body string, sign func([]byte) []byte) Message {
	values := map[string]string{
		"@method": "POST", "@authority": "example.com", "@path": "/a", "@target-uri": "https://example.com/a?b=c",
		"content-digest": httpsig.Digest([]byte("body")), "via": "x",
	}
	r, base, quoted := httptest.NewRequest(http.MethodPost, "/a?b=c", nil), "", []string{}
	for name := range strings.FieldsSeq(components) {
		base, quoted = base+`"`+name+`": `+values[name]+"\n", append(quoted, `"`+name+`"`)
	}
	input := "(" + strings.Join(quoted, " ") + ")" + parameters
	r.Header.Set("Content-Digest", values["content-digest"])
	r.Header.Set("Signature-Input", `other=("date");tag="web-bot-auth", mine=`+input)
	r.Header.Set("Signature", "other=:AA==:, mine=:"+base64.StdEncoding.EncodeToString(sign([]byte(base+`"@signature-params": `+input)))+":")
	return HTTP(r, []byte(body))
}

func withKey1(base []byte) []byte { return ed25519.Sign(Key(1), base) }

const (
	required = "@method @authority @path "
	named    = `;keyid="hooks._uasi.example.com";alg="ed25519";tag="uasi"`
	timely   = named + ";created=1800000000"
)

func TestTheRFC9421Profile(t *testing.T) {
	for _, c := range []struct {
		components, parameters, body string
		want                         proof.Cause
	}{
		{required, timely, "", ""},
		{"@method @target-uri", timely, "", ""},
		{required + "content-type", timely, "", ""},
		{required + "content-digest", timely + `;nonce="a/b+c"`, "body", ""},
		{required, named + ";expires=1800000300", "", ""},
		{required, strings.Replace(timely, "hooks", "HOOKS", 1), "", ""},
		{required, timely, "body", proof.CauseBodyHashMismatch},
		{required + "content-digest", timely, "bodx", proof.CauseBodyHashMismatch},
		{required + "content-digest", timely, "", proof.CauseBodyHashMismatch},
		{required + "x-gone", timely, "", proof.CauseSignatureInvalid},
		{required, timely + ";expires=1799999999", "", proof.CauseExpired},
		{required, named + `;created=1700000000;expires=1900000000;nonce="n"`, "", proof.CauseExpired},
		{required, named + ";created=1800000301", "", proof.CauseNotYetValid},
		{required, named + `;expires=1900000000;nonce="n"`, "", proof.CauseNotYetValid},
		{required, named, "", proof.CauseMalformed},
		{"@method @path", timely, "", proof.CauseMalformed},
		{"@authority @path @target-uri", timely, "", proof.CauseMalformed},
		{required + "via", timely, "", proof.CauseMalformed},
		{required, timely + `;alg="hmac-sha256"`, "", proof.CauseMalformed},
		{required, timely + `;keyid="example.com"`, "", proof.CauseMalformed},
		{required, timely + ";(", "", proof.CauseMalformed},
		{required, timely + `;alg="es256"`, "", proof.CauseRecordMismatch},
		{required, timely + `;tag="other"`, "", proof.CauseUnsigned},
	} {
		_, v := setUp(Options{})
		verdict := v.Verify(t.Context(), handMade(c.components, c.parameters, c.body, withKey1))
		if verdict.Cause != c.want || verdict.Proved != (c.want == "") || verdict.Proved && verdict.Trust != proof.DNSSECVerified {
			t.Errorf("%+v: %+v", c, verdict.Verdict)
		}
	}
}

func TestP256HasTwoNames(t *testing.T) {
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	w, v := setUp(Options{RefuseRepeats: true})
	w.Set(keyName, keyRecord(key))
	for _, name := range []string{"es256", "ecdsa-p256-sha256"} {
		// Each is a new signature over the same base, and so a repeat.
		for _, want := range []proof.Cause{"", proof.CauseReplayDetected} {
			m := handMade(required, strings.Replace(timely, "ed25519", name, 1), "", func(base []byte) []byte { return Must(httpsig.SignBase(key, base)) })
			if verdict := v.Verify(t.Context(), m); verdict.Cause != want || verdict.Proved != (want == "") {
				t.Errorf("%s: %+v", name, verdict.Verdict)
			}
		}
	}
}

func FuzzRFC9421(f *testing.F) {
	f.Add(`a=("@method" "@authority" "@path" "content-digest")`+timely, "a=:AA==:", httpsig.Digest([]byte("body")))
	f.Fuzz(func(t *testing.T, input, value, digest string) {
		_, v := setUp(Options{})
		verdict := v.Verify(t.Context(), with(with(with(post(), "Signature-Input", input), "Signature", value), "Content-Digest", digest))
		if verdict.Result == proof.Pass || verdict.Cause == "" || strings.ContainsAny(verdict.Reason, "\r\n\x1b") {
			t.Errorf("%+v", verdict)
		}
	})
}
