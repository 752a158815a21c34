package records_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/keyzone/keyzone/records"
)

func armored(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func TestEveryFormGivesTheSameKey(t *testing.T) {
	for _, key := range []records.PublicKey{edKey, ecKey, rsaKey()} {
		public := must(key.Crypto())
		der := must(x509.MarshalPKIXPublicKey(public))
		block := armored("PUBLIC KEY", der)
		forms := []string{
			block, strings.ReplaceAll(block, "\n", "\r\n"), strings.ReplaceAll(block, "\n", " "),
			strings.TrimSpace(string(ssh.MarshalAuthorizedKey(must(ssh.NewPublicKey(public))))) + " me@example.com\n",
		}
		for _, raw := range [][]byte{key.Bytes, der} {
			forms = append(forms, padded(raw), bare(raw), urlSafe(raw), " "+hex.EncodeToString(raw)+"\n", strings.ToUpper(hex.EncodeToString(raw)))
		}
		for _, form := range forms {
			for _, want := range []records.Algorithm{key.Algorithm, ""} {
				if got, err := records.ParsePublicKey(form, want); err != nil || !got.Equal(key) || got.Fingerprint() != key.Fingerprint() {
					t.Errorf("%q: %v", form, err)
				}
			}
			for _, value := range []string{form, "v=saip1; pk=" + form + "; pk=x", "v=UASI1 k=rs256 P=" + form + " x=1", `oops; key = "` + form + `"`} {
				if !slices.ContainsFunc(records.KeysIn(value), key.Equal) {
					t.Errorf("KeysIn misses the key in %q", value)
				}
			}
		}
	}
	if got := records.KeysIn("v=spf1 include:_spf.example.com -all"); got != nil {
		t.Errorf("found %v in an SPF record", got)
	}
}

func TestPrivateKeysAreRefusedAndNotRepeated(t *testing.T) {
	forms := []string{
		padded(edPrivate), hex.EncodeToString(edPrivate), `{"kty":"OKP","d":"` + urlSafe(edPrivate.Seed()) + `"}`,
		padded(must(x509.MarshalECPrivateKey(ecPrivate))), armored("ENCRYPTED PRIVATE KEY", edPKCS8),
		armored("PUBLIC KEY", edSPKI) + armored("PRIVATE KEY", edPKCS8),
	}
	for _, private := range []crypto.Signer{edPrivate, ecPrivate, rsaPrivate()} {
		der := must(x509.MarshalPKCS8PrivateKey(private))
		forms = append(forms, padded(der), armored("PRIVATE KEY", der), string(pem.EncodeToMemory(must(ssh.MarshalPrivateKey(private, "")))))
	}
	for _, form := range forms {
		for _, want := range []records.Algorithm{records.Ed25519, records.KDFHMACSHA256} {
			if _, err := records.ParsePublicKey(form, want); causes(err) != "private-key" {
				t.Errorf("%.40q: %v", form, err)
			}
		}
		for name, reread := range formats {
			_, warnings, err := reread(form + "; exp=" + form + "; p=" + form + "; k=" + form)
			said := err.Error() + warnings.Error()
			if middle := form[len(form)/2:][:12]; !strings.Contains(causes(err), "private-key") || strings.Contains(said, middle) {
				t.Errorf("%s, %.40q: %s", name, form, said)
			}
		}
	}
}

func TestBadKeys(t *testing.T) {
	zeros, ones := strings.Repeat("00", 31), strings.Repeat("ff", 30)
	p384 := must(x509.MarshalPKIXPublicKey(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public()))
	for text, want := range map[string]string{
		"":                      "key-length",
		"not a key!":            "key-encoding",
		padded(edKey.Bytes[1:]): "key-length",
		padded(ecKey.Bytes):     "key-algorithm",
		padded(p384):            "key-algorithm",
		"02" + zeros:            "key-invalid", // not on the curve
		"f0" + ones + "7f":      "key-invalid", // y = p + 3
		"01" + zeros:            "key-weak",    // order 1
		"ec" + ones + "7f":      "key-weak",    // order 2
		"00" + zeros:            "key-weak",    // order 4
		"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05": "key-weak", // order 8
	} {
		if _, err := records.ParsePublicKey(text, records.Ed25519); causes(err) != want {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
	if _, err := records.ParsePublicKey(padded(rsa1024), records.RS256); causes(err) != "key-weak" {
		t.Error(err)
	}
}

func BenchmarkEnrolOneKey(b *testing.B) {
	text := urlSafe(edKey.Bytes)
	b.ReportAllocs()
	for b.Loop() {
		must(records.ParseSAIP(must(records.SAIP{Key: must(records.ParsePublicKey(text, records.Ed25519))}.Render())))
	}
}
