package keystore

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"fmt"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/records"
)

// Sizes, in bytes, for kdf-hmac-sha256.
const (
	saltSize   = 32
	secretSize = 32
)

// Kind gives the DNSSEC algorithm that uses the same kind of key as an identity algorithm.
func Kind(algorithm records.Algorithm) dnssec.Algorithm {
	return map[records.Algorithm]dnssec.Algorithm{
		records.Ed25519: dnssec.Ed25519, records.ES256: dnssec.ECDSAP256SHA256, records.ES384: dnssec.ECDSAP384SHA384, records.RS256: dnssec.RSASHA256,
	}[algorithm]
}

// Generate makes an identity's key, and gives its private half in PKCS #8.
// For kdf-hmac-sha256 it gives a salt and a shared secret.
// An RSA key has so many bits, or 2048 if that is 0, and is given up once interrupted fails.
func Generate(algorithm records.Algorithm, bits int, interrupted func() error) (public records.PublicKey, private []byte, err error) {
	if algorithm == records.KDFHMACSHA256 {
		return records.PublicKey{Algorithm: algorithm, Bytes: randomBytes(saltSize)}, randomBytes(secretSize), nil
	}
	var signer crypto.Signer
	if algorithm == records.RS256 {
		signer, err = generateRSA(cmp.Or(bits, 2048), interrupted)
	} else {
		signer, err = Kind(algorithm).Generate()
	}
	if err != nil {
		return records.PublicKey{}, nil, err
	}
	if private, err = x509.MarshalPKCS8PrivateKey(signer); err != nil {
		return records.PublicKey{}, nil, err
	}
	public, err = records.FromCrypto(signer.Public())
	return public, private, err
}

// ParseSigner reads a private key in PKCS #8.
func ParseSigner(der []byte) (crypto.Signer, error) {
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, fmt.Errorf("a %T cannot sign", key)
	}
	return signer, nil
}
