package keystore

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"testing"

	"github.com/keyzone/keyzone/records"
)

// Every key that is found, and that keyzone takes, can be stored and read again.
func FuzzPrivateKey(f *testing.F) {
	for _, algorithm := range []records.Algorithm{records.Ed25519, records.ES256, records.ES384} {
		_, der, err := Generate(algorithm, 0, f.Context().Err)
		if err != nil {
			f.Fatal(err)
		}
		scalar, _ := Hex(der)
		for _, seed := range [][]byte{der, scalar, base64.StdEncoding.AppendEncode(nil, der), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})} {
			f.Add(string(seed))
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, signer := range SignersIn(text) {
			public, err := records.FromCryptoInUse(signer.Public())
			if err != nil {
				continue
			}
			der, _ := x509.MarshalPKCS8PrivateKey(signer)
			again, err := ParseSigner(der)
			if err != nil {
				t.Fatal(err)
			}
			if same, err := records.FromCryptoInUse(again.Public()); err != nil || !same.Equal(public) {
				t.Errorf("the stored key is another: %v", err)
			}
		}
	})
}
