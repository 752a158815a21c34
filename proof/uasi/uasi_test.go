package uasi

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

const (
	keyName    = "hooks._uasi.example.com"
	policyName = "_uasi-policy.example.com"
)

var (
	hooks = Signer{Domain: "example.com", Selector: "hooks", Key: Key(1)}
	salt  = []byte("sixteen byte salt")
)

func keyRecord(key crypto.Signer) string { return Must(records.UASI{Key: Public(key)}.Render()) }

func setUp(options Options) (*World, *Verifier) {
	w := New()
	w.Set(keyName, keyRecord(Key(1)))
	w.Set(policyName, "v=UASI1; p=enforce")
	return w, Must(NewVerifier(w.Config(), options))
}

func with(m Message, name, value string) Message {
	m.Fields = append(slices.Clone(m.Fields), Field{name, value})
	return m
}

func signed(w *World, s Signer, m Message) Message { return with(m, Header, Must(s.Sign(m, w.Time))) }

func post() Message { return HTTP(httptest.NewRequest(http.MethodPost, "/a?b=c", nil), []byte("body")) }

func TestEveryBindingAlgorithmAndCanonicalization(t *testing.T) {
	messages := map[string]Message{
		"@target-uri": post(),
		"subject":     Must(Mail([]byte("From: a@example.com\r\nSubject: hi\r\n\r\nbody\r\n"))),
		"@topic":      MQTT(Publish{Topic: "a/b", Payload: []byte{0, 255}}),
		"@uri-path":   CoAP("sensor.example", []string{"a", "b"}, 50, []byte("1")),
		"@origin":     WebSocket("https://example.com", "chat", []byte(`{"a": 1}`)),
	}
	secret := []byte("shared")
	for _, key := range []crypto.Signer{Key(1), Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), Must(rsa.GenerateKey(rand.Reader, 2048)), nil} {
		w, v := setUp(Options{Secret: func(context.Context, string, string) ([]byte, error) { return secret, nil }})
		signer := hooks
		if signer.Key = key; key == nil {
			signer.Secret, signer.Salt = secret, salt
			w.Set(keyName, "v=UASI1; k=kdf-hmac-sha256; p="+base64.StdEncoding.EncodeToString(salt))
		} else {
			w.Set(keyName, keyRecord(key))
		}
		for field, m := range messages {
			for _, signer.Canonicalization = range []Canonicalization{Simple, Relaxed, Strict} {
				good := signed(w, signer, m)
				otherBody, otherBinding := good, good
				otherBody.Body = append([]byte("x"), m.Body...)
				otherBinding.Binding = map[bool]string{true: "smtp", false: "http"}[m.Binding == "http"]
				for _, bad := range []Message{otherBody, otherBinding, with(good, field, "x")} {
					Want(t, v.Verify(t.Context(), bad).Verdict, Fail, proof.Reject)
				}
				Want(t, v.Verify(t.Context(), good).Verdict, proof.Pass, proof.Accept)
				if again := v.Verify(t.Context(), good); again.Proved == bindings[m.Binding].nonce {
					t.Errorf("a second delivery over %s: %+v", m.Binding, again)
				}
			}
		}
	}
}

func TestTheDerivedKeyIsOpenSSLs(t *testing.T) {
	key := Must(exec.Command(testenv.Program(t, "openssl"), "kdf", "-binary", "-keylen", "32", "-kdfopt", "digest:SHA256", "-kdfopt", "key:shared",
		"-kdfopt", "salt:"+string(salt), "-kdfopt", "info:UASI-KDF-HMACexample.comhooks", "HKDF").Output())
	judge := exec.Command(testenv.Program(t, "openssl"), "mac", "-binary", "-digest", "SHA256", "-macopt", "hexkey:"+hex.EncodeToString(key), "HMAC")
	judge.Stdin = strings.NewReader("input")
	if got := Must((&signature{domain: "example.com", selector: "hooks"}).mac([]byte("shared"), salt, []byte("input"))); !bytes.Equal(got, Must(judge.Output())) {
		t.Errorf("got %x", got)
	}
}

func TestMailSurvivesFoldingAndReencoding(t *testing.T) {
	w, v := setUp(Options{})
	field := Must(hooks.Sign(Must(Mail([]byte("Subject: two words\n\ncafé\n"))), w.Time))
	relayed := Header + ": " + strings.ReplaceAll(field, "; ", ";\r\n\t") + "\r\nSUBJECT: two\r\n   words\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\ncaf=C3=A9\r\n\r\n"
	Want(t, v.Verify(t.Context(), Must(Mail([]byte(relayed)))).Verdict, proof.Pass, proof.Accept)
}

func TestTheWebSocketWrapperKeepsThePayloadsBytes(t *testing.T) {
	w, v := setUp(Options{})
	payload := []byte("{ \"a\": \"<b>\" }\n")
	frame := Must(Wrap(Must(hooks.Sign(WebSocket("o", "p", payload), w.Time)), payload))
	Want(t, v.Verify(t.Context(), Must(Unwrap("o", "p", frame))).Verdict, proof.Pass, proof.Accept)
}

func TestFieldsThatCannotBeSigned(t *testing.T) {
	for name, m := range map[string]Message{
		"Content-Length": post(), "@topic": post(), "a;b": post(), Header: post(), "x-any": CoAP("h", nil, -1, nil),
		"note": MQTT(Publish{UserProperties: []Field{{"note", "a\r\nz: http"}}}),
	} {
		signer := hooks
		signer.Fields = []string{name}
		if _, err := signer.Sign(m, time.Time{}); err == nil {
			t.Errorf("%s was signed", name)
		}
	}
}

// TestHandMadeSignatures builds the signing input of §7.3 apart from the signer.
func TestHandMadeSignatures(t *testing.T) {
	for _, c := range []struct {
		before, after, body string
		options             Options
		want                proof.Result
	}{
		{"t=1; c=strict", "", "body", Options{}, proof.Pass},
		{"t=1800000000", "; c=strict", "body", Options{}, proof.Pass},
		{"t=1800000301; c=strict", "", "body", Options{}, Fail},
		{"t=1; c=strict; l=4", "", "body", Options{}, proof.Pass},
		{"t=1; c=strict; l=2", "", "bo", Options{}, Fail},
		{"t=1; c=strict; l=2", "", "bo", Options{AllowUnsignedTail: true}, proof.Pass},
		{"t=1; c=strict; l=9", "", "body", Options{AllowUnsignedTail: true}, Fail},
		{"t=1; c=strict; q=https", "", "body", Options{}, proof.PermError},
		{"t=1; c=strict; h=via", "", "body", Options{}, proof.PermError},
		{"t=1", "", "body", Options{}, proof.PermError},
	} {
		_, v := setUp(c.options)
		hash := hashOf([]byte(c.body))
		head := fmt.Sprintf("v=1; a=ed25519-sha256; d=example.com; s=hooks; z=http; %s; bh=%s; b=", c.before, hash)
		field := head + base64.StdEncoding.EncodeToString(ed25519.Sign(Key(1), []byte("z: http\r\nbh: "+hash+"\r\n"+head+c.after))) + c.after
		if verdict := v.Verify(t.Context(), with(post(), Header, field)); verdict.Result != c.want {
			t.Errorf("%+v: %+v", c, verdict.Verdict)
		}
		if v.Verify(t.Context(), with(post(), Header, field+"; x=1900000000")).Proved {
			t.Errorf("%+v: a tag after b went unsigned", c)
		}
	}
}

func TestASignatureDoesNotOutliveItsNonce(t *testing.T) {
	w, v := setUp(Options{})
	signer := hooks
	signer.Lifetime = 1000 * time.Hour
	m := signed(w, signer, post())
	w.Time = w.Time.Add(time.Hour + time.Second)
	Want(t, v.Verify(t.Context(), m).Verdict, Fail, proof.Reject)
}

func TestAFullReplayCacheThatFailsClosedDefers(t *testing.T) {
	w, _ := setUp(Options{})
	config := w.Config()
	config.Replays = proof.NewMemoryCache(1, proof.FailClosed)
	v := Must(NewVerifier(config, Options{}))
	Want(t, v.Verify(t.Context(), signed(w, hooks, post())).Verdict, proof.Pass, proof.Accept)
	Want(t, v.Verify(t.Context(), signed(w, hooks, post())).Verdict, proof.TempError, proof.Defer)
}

func FuzzSignature(f *testing.F) {
	w, _ := setUp(Options{})
	f.Add(Must(Signer{Domain: "example.com", Selector: "hooks", Key: Key(2)}.Sign(post(), w.Time)))
	f.Add("v=1;a=es256-sha256;d=a.b;s=c;t=1;z=http;c=simple;l=0;h=::;bh==;b=AA==;")
	f.Fuzz(func(t *testing.T, field string) {
		_, v := setUp(Options{})
		verdict := v.Verify(t.Context(), with(post(), Header, field))
		if verdict.Result == proof.Pass || verdict.Reason == "" || strings.ContainsAny(verdict.Reason, "\r\n\x1b") {
			t.Errorf("%+v", verdict)
		}
	})
}
