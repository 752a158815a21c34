package records

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"
)

// Where a Web Bot Auth directory is served, and as what.
const (
	DirectoryPath = "/.well-known/http-message-signatures-directory"
	DirectoryType = "application/http-message-signatures-directory+json"
)

// MaxDirectoryKeys is the number of keys in the largest directory that is read.
const MaxDirectoryKeys = 64

// testKeys holds the thumbprints of the keys of RFC 9421 §B.1, whose private halves are printed there.
var testKeys = []string{"poqkLGiymh_W0uP6PZFw-dvez3QJT5SolqXBCW38r0U", "oD0HwocPBSfpNy5W3bpJeyFGY_IQ_YpqxSjQ3Yd-CLA"}

// IsTestKey reports whether a thumbprint is that of a published key, with which anyone can sign.
func IsTestKey(thumbprint string) bool { return slices.Contains(testKeys, thumbprint) }

// JWK is one key of a Web Bot Auth directory.
type JWK struct {
	Key PublicKey
	// ID is the kid and Algorithm the alg that a parsed key states, if any. Render writes the thumbprint, and no alg.
	ID, Algorithm      string
	NotBefore, Expires time.Time
	// Problems says why ParseDirectory could not read the key.
	Problems Problems
}

type jwkFields struct {
	Type      string   `json:"kty"`
	Curve     string   `json:"crv,omitempty"`
	ID        string   `json:"kid,omitempty"`
	X         string   `json:"x,omitempty"`
	Y         string   `json:"y,omitempty"`
	N         string   `json:"n,omitempty"`
	E         string   `json:"e,omitempty"`
	Private   string   `json:"d,omitempty"`
	Algorithm string   `json:"alg,omitempty"`
	NotBefore *float64 `json:"nbf,omitempty"`
	Expires   *float64 `json:"exp,omitempty"`
}

// Thumbprint is the key's JWK thumbprint (RFC 7638, RFC 8037), by which Web Bot Auth names it. It is empty for a key that has none.
func (k PublicKey) Thumbprint() string {
	encode := base64.RawURLEncoding.EncodeToString
	var text string
	switch public, _ := k.Crypto(); public := public.(type) {
	case ed25519.PublicKey:
		text = `{"crv":"Ed25519","kty":"OKP","x":"` + encode(public) + `"}`
	case *ecdsa.PublicKey:
		point, _ := public.Bytes() // it has been validated
		text = `{"crv":"` + public.Params().Name + `","kty":"EC","x":"` + encode(point[1:1+len(point)/2]) + `","y":"` + encode(point[1+len(point)/2:]) + `"}`
	case *rsa.PublicKey:
		text = `{"e":"` + encode(big.NewInt(int64(public.E)).Bytes()) + `","kty":"RSA","n":"` + encode(public.N.Bytes()) + `"}`
	default:
		return ""
	}
	sum := sha256.Sum256([]byte(text))
	return encode(sum[:])
}

// Render gives an Ed25519 key as JSON. That is the one kind that every large verifier takes.
func (j JWK) Render() (string, error) {
	if j.Key.Algorithm != Ed25519 {
		return "", Problems{wrongAlgorithm(j.Key.Algorithm, Ed25519).at("")}
	}
	if err := j.Key.Validate(); err != nil {
		return "", err
	}
	thumbprint := j.Key.Thumbprint()
	if IsTestKey(thumbprint) {
		return "", Problems{{CauseKeyWeak, "", "the key is the test key of RFC 9421, with which anyone can sign; make a new key"}}
	}
	text, err := json.Marshal(jwkFields{Type: "OKP", Curve: "Ed25519", ID: thumbprint, X: base64.RawURLEncoding.EncodeToString(j.Key.Bytes)})
	return string(text), err
}

// ParseJWK reads an Ed25519, P-256 or RSA key.
func ParseJWK(text string) (JWK, error) {
	var fields jwkFields
	if json.Unmarshal([]byte(text), &fields) != nil {
		return JWK{}, Problems{{CauseSyntax, "", "the key is not a JSON object whose nbf and exp are numbers, and whose other members are strings"}}
	}
	j := JWK{ID: fields.ID, Algorithm: fields.Algorithm, NotBefore: jwkTime(fields.NotBefore), Expires: jwkTime(fields.Expires)}
	key, fault := fields.key()
	if fault == nil {
		fault = key.check(minRSABits)
	}
	if fields.Private != "" {
		fault = &keyFault{CausePrivateKey, privateKeyMessage}
	}
	if fault != nil {
		return j, Problems{fault.at("")}
	}
	j.Key = key
	return j, nil
}

func jwkTime(seconds *float64) time.Time {
	if seconds == nil {
		return time.Time{}
	}
	return time.Unix(int64(min(max(*seconds, 0), lastSecond)), 0).UTC()
}

func (f jwkFields) key() (PublicKey, *keyFault) {
	var parts [4][]byte
	for i, text := range []string{f.X, f.Y, f.N, f.E} {
		var err error
		if parts[i], err = base64.RawURLEncoding.DecodeString(text); err != nil {
			return PublicKey{}, &keyFault{CauseKeyEncoding, describeEncoding(text) + "; a JWK takes base64url with no padding"}
		}
	}
	const longestModulus = 1024 // a longer one would only cost a verifier time
	switch x, y, n, e := parts[0], parts[1], parts[2], parts[3]; {
	case f.Type == "OKP" && f.Curve == "Ed25519":
		return PublicKey{Ed25519, x}, nil
	case f.Type == "EC" && f.Curve == "P-256":
		if public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, x, y)); err == nil {
			return fromCrypto(public)
		}
		return PublicKey{}, &keyFault{CauseKeyInvalid, "is not a point on P-256"}
	case f.Type == "RSA" && len(n) <= longestModulus && len(e) <= 3:
		return fromCrypto(&rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(new(big.Int).SetBytes(e).Int64())})
	}
	return PublicKey{}, &keyFault{CauseKeyAlgorithm, fmt.Sprintf("has kty %s and crv %s; use kty OKP and crv Ed25519", show(f.Type), show(f.Curve))}
}

// ParseDirectory reads a JSON Web Key Set. A key that cannot be read has its Problems, and spoils no other.
func ParseDirectory(body []byte) ([]JWK, error) {
	var set map[string]json.RawMessage
	var members []json.RawMessage
	if json.Unmarshal(body, &set) != nil || json.Unmarshal(set["keys"], &members) != nil || members == nil {
		return nil, Problems{{CauseSyntax, "", `the directory is not a JSON object with a list under "keys"`}}
	}
	if len(members) > MaxDirectoryKeys {
		return nil, Problems{{CauseValue, "", fmt.Sprintf("the directory has %d keys; the limit is %d", len(members), MaxDirectoryKeys)}}
	}
	keys := make([]JWK, len(members))
	for i, member := range members {
		var err error
		keys[i], err = ParseJWK(string(member))
		keys[i].Problems, _ = errors.AsType[Problems](err)
	}
	return keys, nil
}
