package dnssec

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// BINDKey is a key pair that another signer made.
type BINDKey struct {
	Key
	Signer crypto.Signer
	// TTL is the one that its DNSKEY record was written with, or 0.
	TTL uint32
}

// ParseBINDKey reads the texts of a key's two files: its DNSKEY record, and the private half that ParsePrivateKey takes.
func ParseBINDKey(origin zone.Name, public, private []byte, now time.Time) (BINDKey, error) {
	file, err := zone.Read(io.MultiReader(strings.NewReader("$TTL 0\n"), bytes.NewReader(public)), ".key", zone.Options{Origin: origin})
	if err != nil {
		return BINDKey{}, err
	}
	dnskey := zone.RRset{Name: origin, Type: dns.TypeDNSKEY}
	for _, record := range file.Records {
		if record.Type != dns.TypeDNSKEY {
			continue
		}
		// PowerDNS leaves the final dot off, which gives the zone's name twice.
		if record.Name != origin && record.Name != origin[:len(origin)-1]+origin {
			return BINDKey{}, fmt.Errorf("it is a key of %s, not of %s", strings.TrimSuffix(record.Name.Bare(), "."+origin.Bare()), origin.Bare())
		}
		dnskey.TTL, dnskey.Data = record.TTL, append(dnskey.Data, record.Data)
	}
	if len(dnskey.Data) == 0 && len(file.Problems) > 0 {
		return BINDKey{}, fmt.Errorf("the .key file holds no DNSKEY record: %s", file.Problems[0].Message)
	} else if len(dnskey.Data) == 0 {
		return BINDKey{}, errors.New("the .key file holds no DNSKEY record")
	}
	return ParsePrivateKey(dnskey, private, now)
}

// ErrNoDNSKEY says that a private key is the other half of none of the given keys.
var ErrNoDNSKEY = errors.New("its private half does not match the published key")

// ParsePrivateKey reads a private key, in PEM as Knot keeps it, or in the format of BIND and
// PowerDNS. It belongs to one of the keys in dnskey, which gives its flags and its algorithm.
// BIND's timing fields say whether it is published and signs at now.
func ParsePrivateKey(dnskey zone.RRset, private []byte, now time.Time) (BINDKey, error) {
	if block, _ := pem.Decode(private); block == nil && !bytes.Contains(bytes.ToLower(private), []byte("private-key-format:")) {
		return BINDKey{}, errUnreadable
	}
	failure := ErrNoDNSKEY
	for _, rdata := range dnskey.Data {
		pair, err := pairWith(dnskey.Name, rdata, private)
		if err != nil {
			if len(dnskey.Data) == 1 || errors.Is(err, errPEM) {
				failure = err
			}
			continue
		}
		key, flags := &pair.Key, binary.BigEndian.Uint16(rdata)
		if flags&dns.ZONE == 0 || flags&dns.REVOKE != 0 {
			return BINDKey{}, fmt.Errorf("its flags, %d, are not those of a zone key in use", flags)
		}
		if pair.TTL = dnskey.TTL; flags&dns.SEP != 0 {
			key.Role = KSK
		}
		key.Published = !passed(private, "Delete", now, false)
		key.Signing = key.Published && passed(private, "Activate", now, true) && !passed(private, "Inactive", now, false)
		key.InParent = key.Role == KSK && key.Signing
		return pair, nil
	}
	return BINDKey{}, failure
}

// pairWith gives the pair, if private is the other half of one DNSKEY.
func pairWith(origin zone.Name, dnskey, private []byte) (BINDKey, error) {
	key := Key{Role: ZSK, DNSKEY: dnskey}
	record, err := key.record(origin)
	if err != nil || !zone.WellFormed(dns.TypeDNSKEY, dnskey) {
		return BINDKey{}, errors.New("its DNSKEY record is malformed")
	}
	if algorithmNames[key.Algorithm()] == "" {
		return BINDKey{}, fmt.Errorf("keyzone does not sign with %s; roll the zone to another algorithm before it moves in", cmp.Or(dns.AlgorithmToString[record.Algorithm], key.Algorithm().String()))
	}
	if key.Algorithm() <= RSASHA512 && (dnskey[4] == 0 || dnskey[4] > 4) {
		return BINDKey{}, errors.New("its RSA exponent has more than 32 bits, which keyzone cannot sign with; roll it before the zone moves in")
	}
	half, err := readPrivateHalf(record, private)
	if err != nil {
		return BINDKey{}, err
	}
	if same, err := NewKey(ZSK, key.Algorithm(), half.Public(), ""); err != nil || !bytes.Equal(same.DNSKEY[4:], dnskey[4:]) {
		return BINDKey{}, ErrNoDNSKEY
	}
	if public, ok := half.Public().(*rsa.PublicKey); ok && public.N.BitLen() < 1024 {
		return BINDKey{}, fmt.Errorf("it is RSA with %d bits, and keyzone signs with 1024 or more; roll it before the zone moves in", public.N.BitLen())
	}
	if (&signer{Key: key, tag: key.Tag(), private: half}).prove(origin) != nil {
		return BINDKey{}, ErrNoDNSKEY
	}
	return BINDKey{Key: key, Signer: half}, nil
}

// The parsers' own errors can quote the secret, so they are left out.
var (
	errUnreadable = errors.New("the private key is neither in BIND's private key format nor in PEM")
	errPEM        = errors.New("the PEM file holds no RSA, ECDSA or Ed25519 private key that can be read without a password")
)

func readPrivateHalf(record *dns.DNSKEY, text []byte) (crypto.Signer, error) {
	if block, _ := pem.Decode(text); block != nil {
		return readPEM(text)
	}
	half, err := record.ReadPrivateKey(bytes.NewReader(append(bytes.ReplaceAll(text, []byte("\r"), nil), '\n')), "")
	if errors.Is(err, dns.ErrKey) { // the DNSKEY is of another kind
		return nil, ErrNoDNSKEY
	} else if err != nil {
		return nil, errUnreadable
	}
	switch key := half.(type) {
	case *ecdsa.PrivateKey:
		if key.Curve == nil {
			return nil, ErrNoDNSKEY
		} else if bytes.Contains(bytes.ToLower(text), []byte("privatekey:")) {
			return key, nil
		}
	case *rsa.PrivateKey:
		if key.D != nil && !slices.Contains(key.Primes, nil) {
			return key, nil
		}
	case ed25519.PrivateKey:
		if len(key) == ed25519.PrivateKeySize {
			return key, nil
		}
	}
	return nil, errUnreadable
}

func readPEM(text []byte) (crypto.Signer, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if key, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
			if signer, ok := key.(crypto.Signer); ok {
				return signer, nil
			}
		} else if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return key, nil
		} else if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return key, nil
		}
	}
	return nil, errPEM
}

// passed reports whether the time in one field has come, and absent if there is none.
func passed(private []byte, field string, now time.Time, absent bool) bool {
	for line := range strings.Lines(string(private)) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			if at, err := time.Parse("20060102150405", strings.TrimSpace(value)); err == nil {
				return !at.After(now)
			}
		}
	}
	return absent
}

// CompleteImport checks that imported keys can sign a zone, and gives the keys
// to Start with. A KSK with no ZSK beside it goes on as a combined key.
func CompleteImport(keys []Key) ([]Key, error) {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key Key) bool { return !key.Published })
	signing := func(role Role) int {
		return slices.IndexFunc(keys, func(key Key) bool { return key.Role == role && key.Signing })
	}
	if signing(KSK) < 0 {
		return nil, errors.New("none of the keys is an active key-signing key (flags 257)")
	}
	for i, key := range keys {
		if key.Algorithm() != keys[0].Algorithm() {
			return nil, errors.New("the keys have different algorithms; finish the algorithm rollover before the zone moves in")
		}
		if slices.ContainsFunc(keys[:i], func(other Key) bool { return other.Tag() == key.Tag() }) {
			return nil, fmt.Errorf("two keys have the tag %d", key.Tag())
		}
	}
	if signing(ZSK) < 0 {
		combined := keys[signing(KSK)]
		combined.Role, combined.InParent = ZSK, false
		keys = append(keys, combined)
	}
	return keys, nil
}
