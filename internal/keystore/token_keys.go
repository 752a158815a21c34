//go:build cgo

package keystore

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/big"
	"slices"
	"strings"

	"github.com/miekg/pkcs11"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/selectors"
)

// Mechanisms of PKCS#11 3.0, which the library does not name.
const (
	ckmEdwardsKeyPairGen = 0x1055
	ckmEdDSA             = 0x1057
)

// The DER of each curve's object identifier, and the curves' names.
const (
	oidP256    = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
	oidP384    = "\x06\x05\x2b\x81\x04\x00\x22"
	oidEd25519 = "\x06\x03\x2b\x65\x70"

	nameP256, nameP384 = "prime256v1", "secp384r1"
)

// digestPrefixes holds what stands before each kind of digest in an RSA signature (RFC 8017 §9.2).
var digestPrefixes = map[crypto.Hash]string{
	crypto.SHA1:   "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
	crypto.SHA256: "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	crypto.SHA512: "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
}

// generation gives the templates to try in turn. Some tokens take a curve only by its name, as a PrintableString.
func generation(kind dnssec.Algorithm) (mechanism uint, templates [][]*pkcs11.Attribute) {
	curve := func(oid, name string) [][]*pkcs11.Attribute {
		named := append([]byte{asn1.TagPrintableString, byte(len(name))}, name...)
		return [][]*pkcs11.Attribute{{pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, oid)}, {pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, named)}}
	}
	switch kind {
	case dnssec.Ed25519:
		return ckmEdwardsKeyPairGen, curve(oidEd25519, "edwards25519")
	case dnssec.ECDSAP256SHA256:
		return pkcs11.CKM_EC_KEY_PAIR_GEN, curve(oidP256, nameP256)
	case dnssec.ECDSAP384SHA384:
		return pkcs11.CKM_EC_KEY_PAIR_GEN, curve(oidP384, nameP384)
	}
	return pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, [][]*pkcs11.Attribute{{
		pkcs11.NewAttribute(pkcs11.CKA_MODULUS_BITS, 2048), pkcs11.NewAttribute(pkcs11.CKA_PUBLIC_EXPONENT, []byte{1, 0, 1}),
	}}
}

// GenerateInToken makes a key pair whose private half cannot leave the token, or else leaves nothing there.
// The label is for people; TokenKeyID finds the key again.
func GenerateInToken(token selectors.Token, kind dnssec.Algorithm, label string) (public crypto.PublicKey, err error) {
	err = withToken(token, func(s session) error {
		made := pair{id: make([]byte, idSize)}
		_, _ = rand.Read(made.id) // it never fails
		if err := s.generate(&made, kind, label); err != nil {
			return err
		}
		if public, err = s.publicKey(made.public); err == nil {
			err = s.nameAfter(made, public)
		}
		if err != nil {
			return errors.Join(err, during("C_DestroyObject", errors.Join(s.DestroyObject(s.handle, made.private), s.DestroyObject(s.handle, made.public))))
		}
		return nil
	})
	return public, err
}

// pair is a key's two objects, and the CKA_ID that they were made with.
type pair struct {
	public, private pkcs11.ObjectHandle
	id              []byte
}

// generate gives the pair all the attributes that it needs at once, since a token may let none change.
func (s session) generate(made *pair, kind dnssec.Algorithm, label string) error {
	both := []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true), pkcs11.NewAttribute(pkcs11.CKA_LABEL, label), pkcs11.NewAttribute(pkcs11.CKA_ID, made.id)}
	private := slices.Concat(both, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_SIGN, true), pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
		pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true), pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false),
	})
	mechanism, templates := generation(kind)
	var first error
	for _, parameters := range templates {
		var err error
		made.public, made.private, err = s.GenerateKeyPair(s.handle, []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)},
			slices.Concat(both, parameters, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_VERIFY, true)}), private)
		if err == nil {
			return nil
		}
		// Tokens word the refusal of a curve in many ways, and one that fails midway may leave half a pair.
		first = cmp.Or(first, err)
		_ = s.destroy(made.id)
	}
	if errors.Is(first, pkcs11.Error(pkcs11.CKR_MECHANISM_INVALID)) {
		return fmt.Errorf("it cannot make %s keys, so choose another algorithm: %w", kind, during("C_GenerateKeyPair", first))
	}
	return during("C_GenerateKeyPair", first)
}

// nameAfter gives a pair the CKA_ID that follows from its public key, where the token allows
// that, which spares later searches. Elsewhere the pair keeps the one that it was made with.
func (s session) nameAfter(made pair, public crypto.PublicKey) error {
	id, err := TokenKeyID(public)
	if err != nil {
		return err
	}
	set := func(object pkcs11.ObjectHandle, id []byte) error {
		return during("C_SetAttributeValue", s.SetAttributeValue(s.handle, object, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_ID, id)}))
	}
	if raw, _ := hex.DecodeString(id); set(made.private, raw) == nil {
		if set(made.public, raw) == nil {
			return nil
		}
		err = set(made.private, made.id)
	}
	s.ids[id] = made.id
	return err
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
		return nil, during("C_GetAttributeValue", err)
	}
	curve, point := string(parts[0].Value), parts[1].Value
	if !slices.Contains([]int{ed25519.PublicKeySize, 65, 97}, len(point)) { // most tokens wrap the point in an OCTET STRING
		if _, err := asn1.Unmarshal(parts[1].Value, &point); err != nil {
			return nil, err
		}
	}
	switch {
	case curve == oidP256 || strings.HasSuffix(curve, nameP256):
		return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	case curve == oidP384 || strings.HasSuffix(curve, nameP384):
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
			return during("C_SignInit", err)
		}
		signature, err = s.Sign(s.handle, input)
		return during("C_Sign", err)
	})
	if err != nil || mechanism != pkcs11.CKM_ECDSA {
		return signature, err
	}
	half := len(signature) / 2
	return asn1.Marshal(struct{ R, S *big.Int }{new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:])})
}
