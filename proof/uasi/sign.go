package uasi

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Signer signs under one selector. What is left unset follows the binding's recommendation.
type Signer struct {
	Domain, Selector string
	// Key is Ed25519, ECDSA P-256 or RSA. For kdf-hmac-sha256, set Secret and the record's Salt instead.
	Key          crypto.Signer
	Secret, Salt []byte

	// Fields names what to sign beside the binding's usual fields.
	Fields           []string
	Canonicalization Canonicalization
	// Lifetime defaults to an hour for mail, and 5 minutes otherwise.
	Lifetime time.Duration
	// Nonce adds a nonce in the bindings that have none by default: smtp, mqtt5 and coap.
	Nonce bool
}

// Sign gives the value of a UASI-Signature field for the message. The zero time means now.
func (s Signer) Sign(m Message, at time.Time) (string, error) {
	sig, err := s.describe(m, cmp.Or(at, time.Now()))
	if err != nil {
		return "", err
	}
	input, err := sig.signingInput(m)
	if err != nil {
		return "", err
	}
	if sig.algorithm == records.KDFHMACSHA256 {
		sig.value, err = sig.mac(s.Secret, s.Salt, input)
	} else {
		sig.value, err = signWithKey(s.Key, sig.algorithm, input)
	}
	if err != nil {
		return "", err
	}
	return sig.unsigned + base64.StdEncoding.EncodeToString(sig.value), nil
}

// describe gives the signature with all but its value.
func (s Signer) describe(m Message, at time.Time) (*signature, error) {
	rules, err := bindingOf(m)
	if err != nil {
		return nil, err
	}
	sig := &signature{
		domain: strings.ToLower(s.Domain), selector: strings.ToLower(s.Selector), binding: m.Binding,
		canonicalization: cmp.Or(s.Canonicalization, rules.canonicalization), fields: slices.Clone(rules.fields),
	}
	for _, name := range s.Fields {
		if m.Binding != "mqtt5" {
			name = strings.ToLower(name)
		}
		if !slices.Contains(sig.fields, name) {
			sig.fields = append(sig.fields, name)
		}
	}
	sig.algorithm, err = s.algorithm()
	if err := cmp.Or(err, sig.checkNames(), rules.checkSignable(sig.fields)); err != nil {
		return nil, err
	}
	if !sig.canonicalization.known() {
		return nil, fmt.Errorf("the canonicalization is %q, and must be simple, relaxed or strict", sig.canonicalization)
	}
	if s.Lifetime < 0 {
		return nil, errors.New("the lifetime is negative")
	}
	// The tags stand in the order of the reference library, which verifies its own rendering of them.
	sig.unsigned = fmt.Sprintf("v=1; a=%s; d=%s; s=%s; t=%d; z=%s; c=%s; x=%d; h=%s; ", algorithmTags[sig.algorithm], sig.domain, sig.selector,
		at.Unix(), sig.binding, sig.canonicalization, at.Add(cmp.Or(s.Lifetime, rules.lifetime)).Unix(), strings.Join(sig.fields, ":"))
	if rules.nonce || s.Nonce {
		sig.nonce = check.Nonce(16)
		sig.unsigned += "n=" + sig.nonce + "; "
	}
	sig.bodyHash = hashOf(sig.canonicalization.body(m.Body))
	sig.unsigned += "bh=" + sig.bodyHash + "; b="
	return sig, nil
}

func (s Signer) algorithm() (records.Algorithm, error) {
	if (s.Key == nil) == (len(s.Secret) == 0) {
		return "", errors.New("the signer needs either a key or a secret")
	}
	if s.Key == nil {
		return records.KDFHMACSHA256, records.PublicKey{Algorithm: records.KDFHMACSHA256, Bytes: s.Salt}.Validate()
	}
	public, err := records.FromCrypto(s.Key.Public())
	return public.Algorithm, err
}

// emptyHash is the hashOf no bytes, which is the body of most requests.
const emptyHash = "47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="

func hashOf(body []byte) string {
	if len(body) == 0 {
		return emptyHash
	}
	sum := sha256.Sum256(body)
	return base64.StdEncoding.EncodeToString(sum[:])
}
