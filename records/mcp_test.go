package records_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/keyzone/keyzone/records"
)

func TestAnMCPRecordHoldsACompressedPoint(t *testing.T) {
	for seed := range 8 { // both signs of y
		private, err := ecdsa.ParseRawPrivateKey(elliptic.P384(), fmt.Appendf(nil, "%048d", seed))
		if err != nil {
			t.Fatal(err)
		}
		key, _ := records.FromCrypto(private.Public())
		whole, _ := private.PublicKey.Bytes()
		value, err := records.MCP{Key: key}.Render()
		read, parseErr := records.ParseMCP(value)
		if err != nil || parseErr != nil || len(value) != len("v=MCPv1; k=ecdsap384; p=")+68 || !read.Key.Equal(key) || !slices.ContainsFunc(records.KeysIn(value), key.Equal) {
			t.Errorf("%q: %v, %v", value, err, parseErr)
		}
		for _, other := range [][]byte{whole, key.Bytes} {
			_, err := records.ParseMCP("v=MCPv1; k=ecdsap384; p=" + base64.StdEncoding.EncodeToString(other))
			if problems, _ := errors.AsType[records.Problems](err); !problems.Has(records.CauseKeyEncoding) {
				t.Errorf("%d bytes: %v", len(other), err)
			}
		}
	}
}

func TestAnMCPRecordIsReadAsTheRegistryDoes(t *testing.T) {
	const p = "gTl3Dqh9F19Wo1Rmw0x+zMuNipG07jeiXfYPW4/Js5Q="
	for value, valid := range map[string]bool{
		"v=MCPv1; k=ed25519; p=" + p: true, "v=MCPv1;k=ed25519;p=" + p: true, "v=MCPv1;  k=ed25519; p=" + p + ";": true,
		"v=MCPv1; p=" + p + "; k=ed25519": false, "v=MCPv1; k = ed25519; p=" + p: false, "v=MCPv1; k=Ed25519; p=" + p: false, "v=mcpv1; k=ed25519; p=" + p: false,
		"v=MCPv1; p=" + p: false, "v=MCPv1; k=ed25519; p=": false, "v=MCPv1; k=; p=" + p: false, "v=MCPv1; k=ed25519; p=" + p[:43]: false,
	} {
		if _, err := records.ParseMCP(value); (err == nil) != valid || !records.ClaimsMCP(value) {
			t.Errorf("%q: %v", value, err)
		}
	}
}

func TestOtherTextIsNotTakenForAnMCPRecord(t *testing.T) {
	for value, claims := range map[string]bool{
		"k=ed25519; V = mcp": true, `"v=MCPv1; k=ed25519"`: true,
		"env=mcp": false, "v=APERTOID1; url=https://example.com/agent?v=mcp": false,
	} {
		if records.ClaimsMCP(value) != claims {
			t.Errorf("%q: want %t", value, claims)
		}
	}
}

func FuzzParseDirectory(f *testing.F) {
	f.Add(`{"keys":[{"kty":"OKP","crv":"Ed25519","x":"gTl3Dqh9F19Wo1Rmw0x-zMuNipG07jeiXfYPW4_Js5Q","exp":1e99},{"kty":"RSA","n":"AQ","e":""},{"kty":"EC","crv":"P-256"},null]}`)
	f.Fuzz(func(t *testing.T, body string) {
		keys, _ := records.ParseDirectory([]byte(body))
		for _, key := range keys {
			if usable := key.Key.Validate() == nil && key.Key.Thumbprint() != ""; usable != (len(key.Problems) == 0) {
				t.Errorf("%+v", key)
			}
		}
	})
}
