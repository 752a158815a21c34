// Package dnssec signs zones and rolls their keys.
//
// An Editor turns a change to a few names into the next valid version of a
// signed zone, and touches only those names and their neighbours in the denial
// chain. A Keyring is the state of a zone's keys, and says which step of a
// rollover is safe at a given time. Neither reads a clock or does I/O of its own.
package dnssec

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/big"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Algorithm is a DNSSEC algorithm number.
type Algorithm uint8

// The algorithms that keyzone signs with.
const (
	RSASHA256       = Algorithm(dns.RSASHA256)
	ECDSAP256SHA256 = Algorithm(dns.ECDSAP256SHA256)
	ECDSAP384SHA384 = Algorithm(dns.ECDSAP384SHA384)
	Ed25519         = Algorithm(dns.ED25519)
	RSASHA512       = Algorithm(dns.RSASHA512)
)

// The SHA-1 algorithms cannot be chosen. keyzone signs with them only in a zone that came with such keys.
const (
	rsaSHA1      = Algorithm(dns.RSASHA1)
	rsaSHA1NSEC3 = Algorithm(dns.RSASHA1NSEC3SHA1)
)

var algorithmNames = map[Algorithm]string{
	RSASHA256:       "rsasha256",
	ECDSAP256SHA256: "ecdsap256sha256",
	ECDSAP384SHA384: "ecdsap384sha384",
	Ed25519:         "ed25519",
	RSASHA512:       "rsasha512",
	rsaSHA1:         "rsasha1",
	rsaSHA1NSEC3:    "nsec3rsasha1",
}

// ParseAlgorithm reads an algorithm's lower-case name.
func ParseAlgorithm(name string) (Algorithm, error) {
	for algorithm, known := range algorithmNames {
		if name == known && !algorithm.Deprecated() {
			return algorithm, nil
		}
	}
	return 0, fmt.Errorf("unknown DNSSEC algorithm %q: use ecdsap256sha256, ed25519, ecdsap384sha384, rsasha256 or rsasha512", name)
}

func (a Algorithm) String() string {
	if name, ok := algorithmNames[a]; ok {
		return name
	}
	return fmt.Sprintf("algorithm %d", uint8(a))
}

// Deprecated reports whether validators are dropping the algorithm (RFC 8624 §3.1).
func (a Algorithm) Deprecated() bool { return a == rsaSHA1 || a == rsaSHA1NSEC3 }

// Generate makes a private key in memory.
func (a Algorithm) Generate() (crypto.Signer, error) {
	switch a {
	case RSASHA256, RSASHA512, rsaSHA1, rsaSHA1NSEC3:
		return rsa.GenerateKey(rand.Reader, 2048)
	case ECDSAP256SHA256:
		return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case ECDSAP384SHA384:
		return ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	case Ed25519:
		_, private, err := ed25519.GenerateKey(rand.Reader)
		return private, err
	}
	return nil, fmt.Errorf("cannot make a key for %s", a)
}

// Role says what a key signs.
type Role string

// A KSK signs the DNSKEY, CDS and CDNSKEY sets, and a ZSK everything else.
// A combined key stands in a Keyring twice, once in each role.
const (
	KSK Role = "ksk"
	ZSK Role = "zsk"
)

// Key is the public half of a zone key, and what the zone does with it now.
type Key struct {
	Role   Role   `json:"role"`
	DNSKEY []byte `json:"dnskey"` // RDATA
	// Private tells the caller where the private half is kept.
	Private string `json:"private"`

	Published bool      `json:"published,omitempty"` // in the DNSKEY set
	Signing   bool      `json:"signing,omitempty"`
	InParent  bool      `json:"in_parent,omitempty"` // the parent should hold its DS
	Leaving   bool      `json:"leaving,omitempty"`   // a rollover is replacing it
	Since     time.Time `json:"since"`
}

// NewKey describes public as a key in the given role.
func NewKey(role Role, algorithm Algorithm, public crypto.PublicKey, private string) (Key, error) {
	flags := uint16(dns.ZONE)
	if role == KSK {
		flags |= dns.SEP
	}
	const protocol = 3
	rdata := append(binary.BigEndian.AppendUint16(nil, flags), protocol, byte(algorithm))
	switch key := public.(type) {
	case ed25519.PublicKey:
		rdata = append(rdata, key...)
	case *ecdsa.PublicKey:
		point, err := key.Bytes()
		if err != nil {
			return Key{}, err
		}
		rdata = append(rdata, point[1:]...) // RFC 6605 §4 drops the format byte
	case *rsa.PublicKey:
		exponent := big.NewInt(int64(key.E)).Bytes()
		rdata = append(append(append(rdata, byte(len(exponent))), exponent...), key.N.Bytes()...)
	default:
		return Key{}, fmt.Errorf("a %T cannot be a zone key", public)
	}
	return Key{Role: role, DNSKEY: rdata, Private: private}, nil
}

// Algorithm is the key's algorithm.
func (k Key) Algorithm() Algorithm { return Algorithm(k.DNSKEY[3]) }

// Tag is the key tag (RFC 4034 appendix B).
func (k Key) Tag() uint16 {
	var sum uint32
	for i, b := range k.DNSKEY {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	return uint16(sum + sum>>16)
}

// DS gives the RDATA of the key's SHA-256 DS record.
func (k Key) DS(origin zone.Name) []byte {
	digest := sha256.Sum256(append([]byte(origin), k.DNSKEY...))
	return append(append(binary.BigEndian.AppendUint16(nil, k.Tag()), byte(k.Algorithm()), dns.SHA256), digest[:]...)
}

// record gives the key as miekg/dns knows it.
func (k Key) record(origin zone.Name) (*dns.DNSKEY, error) {
	rrs, err := zone.RRset{Name: origin, Type: dns.TypeDNSKEY, Data: [][]byte{k.DNSKEY}}.RRs()
	if err != nil {
		return nil, err
	}
	return rrs[0].(*dns.DNSKEY), nil
}
