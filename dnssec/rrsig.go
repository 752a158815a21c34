package dnssec

import (
	"crypto"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/keyzone/keyzone/zone"
)

// rrsig is the RDATA of an RRSIG record (RFC 4034 §3.1).
type rrsig []byte

func (s rrsig) madeBy(key *signer) bool {
	return Algorithm(s[2]) == key.Algorithm() && binary.BigEndian.Uint16(s[16:]) == key.tag
}

func (s rrsig) expiry(around int64) int64    { return nearestTime(s[8:], around) }
func (s rrsig) inception(around int64) int64 { return nearestTime(s[12:], around) }

// nearestTime reads a 32-bit time as the Unix time nearest to around.
func nearestTime(field []byte, around int64) int64 {
	return around + int64(int32(binary.BigEndian.Uint32(field)-uint32(around)))
}

// signer is a signing key, with its private half once it is needed.
type signer struct {
	Key
	tag     uint16
	private crypto.Signer
}

// sign makes the RRSIG over set. scratch is reused between calls.
func (k *signer) sign(scratch *[]byte, origin zone.Name, set zone.RRset, inception, expiry int64) (rrsig, error) {
	labels := set.Name.Labels()
	if set.Name.IsWildcard() {
		labels--
	}
	input := binary.BigEndian.AppendUint16((*scratch)[:0], set.Type)
	input = append(input, byte(k.Algorithm()), byte(labels))
	input = binary.BigEndian.AppendUint32(input, set.TTL)
	input = binary.BigEndian.AppendUint32(input, uint32(expiry))
	input = binary.BigEndian.AppendUint32(input, uint32(inception))
	input = binary.BigEndian.AppendUint16(input, k.tag)
	input = append(input, origin...)
	header := len(input)
	for _, rdata := range set.Data {
		input = appendRecord(input, set.Name, set.Type, set.TTL, zone.CanonicalData(set.Type, rdata))
	}
	*scratch = input
	signature, err := k.signBytes(input)
	if err != nil {
		return nil, err
	}
	return slices.Concat(input[:header], signature), nil
}

func appendRecord(wire []byte, name zone.Name, rrtype uint16, ttl uint32, rdata []byte) []byte {
	wire = binary.BigEndian.AppendUint16(append(wire, name...), rrtype)
	wire = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(wire, dns.ClassINET), ttl)
	return append(binary.BigEndian.AppendUint16(wire, uint16(len(rdata))), rdata...)
}

// signBytes passes no random source, which makes ECDSA deterministic (RFC 6979).
func (k *signer) signBytes(input []byte) ([]byte, error) {
	switch k.Algorithm() {
	case Ed25519:
		return k.private.Sign(nil, input, crypto.Hash(0))
	case ECDSAP384SHA384:
		digest := sha512.Sum384(input)
		return k.signECDSA(digest[:], crypto.SHA384)
	case ECDSAP256SHA256:
		digest := sha256.Sum256(input)
		return k.signECDSA(digest[:], crypto.SHA256)
	case RSASHA512:
		digest := sha512.Sum512(input)
		return k.private.Sign(nil, digest[:], crypto.SHA512)
	case rsaSHA1, rsaSHA1NSEC3:
		digest := sha1.Sum(input)
		return k.private.Sign(nil, digest[:], crypto.SHA1)
	default:
		digest := sha256.Sum256(input)
		return k.private.Sign(nil, digest[:], crypto.SHA256)
	}
}

// signECDSA gives r and s side by side, each as wide as the digest (RFC 6605 §4).
func (k *signer) signECDSA(digest []byte, hash crypto.Hash) ([]byte, error) {
	der, err := k.private.Sign(nil, digest, hash)
	if err != nil {
		return nil, err
	}
	var pair cryptobyte.String
	var r, s []byte
	outer, size := cryptobyte.String(der), len(digest)
	if !outer.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) || len(r) > size || len(s) > size {
		return nil, errors.New("the key gave a malformed ECDSA signature")
	}
	signature := make([]byte, 2*size)
	copy(signature[size-len(r):], r)
	copy(signature[2*size-len(s):], s)
	return signature, nil
}

// prove signs the key's own record and has miekg/dns verify it, so that a wrong
// or broken private key stops a change before it can make the zone bogus.
func (k *signer) prove(origin zone.Name) error {
	set := zone.RRset{Name: origin, Type: dns.TypeDNSKEY, Data: [][]byte{k.DNSKEY}}
	sig, err := k.sign(new([]byte), origin, set, 0, 1)
	if err != nil {
		return err
	}
	set.Sigs = [][]byte{sig}
	rrs, err := set.RRs()
	if err != nil {
		return err
	}
	if rrs[1].(*dns.RRSIG).Verify(rrs[0].(*dns.DNSKEY), rrs[:1]) != nil {
		return ErrNoDNSKEY
	}
	return nil
}
