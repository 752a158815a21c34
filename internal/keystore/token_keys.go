//go:build cgo

package keystore

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/big"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/selectors"
)

// Mechanisms of PKCS#11 3.0, which the library does not name.
const (
	ckmEdwardsKeyPairGen = 0x1055
	ckmEdDSA             = 0x1057
)

// The DER of each curve's object identifier, and of RFC 8017's DigestInfo for SHA-256.
const (
	oidP256    = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
	oidP384    = "\x06\x05\x2b\x81\x04\x00\x22"
	oidEd25519 = "\x06\x03\x2b\x65\x70"
)

// digestPrefixes holds what stands before each kind of digest in an RSA signature (RFC 8017 §9.2).
var digestPrefixes = map[crypto.Hash]string{
	crypto.SHA1:   "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
	crypto.SHA256: "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	crypto.SHA512: "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
}

func generation(kind dnssec.Algorithm) (mechanism uint, parameters []*pkcs11.Attribute) {
	curve := func(oid string) []*pkcs11.Attribute {
		return []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, oid)}
	}
	switch kind {
	case dnssec.Ed25519:
		return ckmEdwardsKeyPairGen, curve(oidEd25519)
	case dnssec.ECDSAP256SHA256:
		return pkcs11.CKM_EC_KEY_PAIR_GEN, curve(oidP256)
	case dnssec.ECDSAP384SHA384:
		return pkcs11.CKM_EC_KEY_PAIR_GEN, curve(oidP384)
	}
	return pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_MODULUS_BITS, 2048), pkcs11.NewAttribute(pkcs11.CKA_PUBLIC_EXPONENT, []byte{1, 0, 1}),
	}
}

// GenerateInToken makes a key pair whose private half cannot leave the token.
// The label is for people; TokenKeyID finds the key again.
func GenerateInToken(token selectors.Token, kind dnssec.Algorithm, label string) (public crypto.PublicKey, err error) {
	err = withToken(token, func(s session) error {
		mechanism, parameters := generation(kind)
		both := []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true), pkcs11.NewAttribute(pkcs11.CKA_LABEL, label)}
		publicHandle, privateHandle, err := s.GenerateKeyPair(s.handle, []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)},
			slices.Concat(both, parameters, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_VERIFY, true)}),
			slices.Concat(both, []*pkcs11.Attribute{
				pkcs11.NewAttribute(pkcs11.CKA_SIGN, true), pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
				pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true), pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false),
			}))
		if err != nil {
			return err
		}
		if public, err = s.publicKey(publicHandle); err != nil {
			return err
		}
		id, err := TokenKeyID(public)
		if err != nil {
			return err
		}
		raw, _ := hex.DecodeString(id)
		named := []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_ID, raw)}
		return errors.Join(s.SetAttributeValue(s.handle, publicHandle, named), s.SetAttributeValue(s.handle, privateHandle, named))
	})
	return public, err
}

func (s session) publicKey(object pkcs11.ObjectHandle) (crypto.PublicKey, error) {
	read := func(first, second uint) ([]*pkcs11.Attribute, error) {
		return s.GetAttributeValue(s.handle, object, []*pkcs11.Attribute{pkcs11.NewAttribute(first, nil), pkcs11.NewAttribute(second, nil)})
	}
	if parts, err := read(pkcs11.CKA_MODULUS, pkcs11.CKA_PUBLIC_EXPONENT); err == nil && len(parts[0].Value) > 0 {
		return &rsa.PublicKey{N: new(big.Int).SetBytes(parts[0].Value), E: int(new(big.Int).SetBytes(parts[1].Value).Int64())}, nil
	}
	parts, err := read(pkcs11.CKA_EC_PARAMS, pkcs11.CKA_EC_POINT)
	if err != nil {
		return nil, err
	}
	point := parts[1].Value
	if len(point) != ed25519.PublicKeySize { // most tokens wrap the point in an OCTET STRING
		if _, err := asn1.Unmarshal(parts[1].Value, &point); err != nil {
			return nil, err
		}
	}
	switch {
	case string(parts[0].Value) == oidP256:
		return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	case string(parts[0].Value) == oidP384:
		return ecdsa.ParseUncompressedPublicKey(elliptic.P384(), point)
	case len(point) == ed25519.PublicKeySize:
		return ed25519.PublicKey(point), nil
	}
	return nil, errors.New("the key is on a curve that keyzone does not use")
}

// tokenSigner signs as Go's own keys do: ECDSA in ASN.1, and RSA by PKCS #1 v1.5.
type tokenSigner struct {
	token  selectors.Token
	id     string
	public crypto.PublicKey
}

// TokenSigner gives the key with an ID as a signer.
func TokenSigner(token selectors.Token, id string) (crypto.Signer, error) {
	signer := &tokenSigner{token: token, id: id}
	err := withToken(token, func(s session) error {
		object, err := s.findOne(pkcs11.CKO_PUBLIC_KEY, id)
		if err == nil {
			signer.public, err = s.publicKey(object)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return signer, nil
}

func (k *tokenSigner) Public() crypto.PublicKey { return k.public }

func (k *tokenSigner) Sign(_ io.Reader, input []byte, options crypto.SignerOpts) (signature []byte, err error) {
	mechanism := uint(ckmEdDSA)
	switch k.public.(type) {
	case *ecdsa.PublicKey:
		mechanism = pkcs11.CKM_ECDSA
	case *rsa.PublicKey:
		prefix, ok := digestPrefixes[options.HashFunc()]
		if !ok {
			return nil, fmt.Errorf("an RSA key in a token signs no %s digests", options.HashFunc())
		}
		mechanism, input = pkcs11.CKM_RSA_PKCS, append([]byte(prefix), input...)
	}
	err = withToken(k.token, func(s session) error {
		object, err := s.findOne(pkcs11.CKO_PRIVATE_KEY, k.id)
		if err != nil {
			return err
		}
		if err := s.SignInit(s.handle, []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)}, object); err != nil {
			return err
		}
		signature, err = s.Sign(s.handle, input)
		return err
	})
	if err != nil || mechanism != pkcs11.CKM_ECDSA {
		return signature, err
	}
	half := len(signature) / 2
	return asn1.Marshal(struct{ R, S *big.Int }{new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:])})
}
