package dnssec

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// fingerprint tells keys apart whatever their flags, which change when a key is revoked.
func (k Key) fingerprint() uint64 {
	sum := sha256.Sum256(k.DNSKEY[4:])
	return binary.BigEndian.Uint64(sum[:]) >> 11 // so that every reader of JSON keeps it exact
}

// retire notes that a key was the zone's own. The first keys are always kept,
// since imported ones stay in the zone's file for as long as nobody takes them out.
func (r *Keyring) retire(key Key) {
	const first, most = 16, 256
	if !slices.Contains(r.Former, key.fingerprint()) {
		r.Former = append(r.Former, key.fingerprint())
	}
	if len(r.Former) > most {
		r.Former = slices.Delete(r.Former, first, first+1)
	}
}

// Ended gives what Former would hold if every key left now.
func (r *Keyring) Ended() []uint64 {
	after := Keyring{Former: slices.Clone(r.Former)}
	for _, key := range r.Keys {
		after.retire(key)
	}
	return after.Former
}

// Owns reports whether a key is one of the zone's own, or ever was.
func (r *Keyring) Owns(key Key) bool {
	return slices.Contains(r.Former, key.fingerprint()) || slices.ContainsFunc(r.Keys, func(own Key) bool { return bytes.Equal(own.DNSKEY[4:], key.DNSKEY[4:]) })
}

// Usable reports whether a validator could check a signature with the key. It judges only the algorithms that keyzone signs with.
func (k Key) Usable() bool {
	var err error
	switch public := k.DNSKEY[4:]; k.Algorithm() {
	case Ed25519:
		return len(public) == ed25519.PublicKeySize
	case ECDSAP256SHA256:
		_, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append([]byte{4}, public...))
	case ECDSAP384SHA384:
		_, err = ecdsa.ParseUncompressedPublicKey(elliptic.P384(), append([]byte{4}, public...))
	default:
		const shortestModulus = 64 // RFC 3110 §3
		return len(public) > 0 && len(public) > int(public[0])+shortestModulus
	}
	return err == nil
}

// published gives the keys of the DNSKEY set. Every algorithm in that set must sign the
// whole zone (RFC 4035 §2.2), so another signer's key stands only beside one of the same algorithm.
func (r *Keyring) published() []Key {
	keys := slices.DeleteFunc(slices.Clone(r.Keys), func(key Key) bool { return !key.Published })
	for _, key := range r.Foreign {
		if slices.ContainsFunc(keys, func(own Key) bool { return own.Algorithm() == key.Algorithm() }) {
			keys = append(keys, key)
		}
	}
	return keys
}

// inParent gives the keys whose DS the parent should hold. Another signer's go only with one of the zone's own.
func (r *Keyring) inParent() []Key {
	keys := slices.DeleteFunc(slices.Clone(r.Keys), func(key Key) bool { return !key.InParent })
	for _, key := range r.Foreign {
		if key.InParent && slices.ContainsFunc(keys, func(own Key) bool { return own.Algorithm() == key.Algorithm() }) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Validates reports whether resolvers accept the zone while its parent holds ds: the
// set is empty, or leads to a key that signs the DNSKEY set.
func (r *Keyring) Validates(ds zone.RRset) bool {
	isSHA1 := func(rdata []byte) bool { return len(rdata) > 3 && rdata[3] == dns.SHA1 }
	// Beside a stronger digest, validators ignore SHA-1 (RFC 4509 §3).
	stronger := slices.ContainsFunc(ds.Data, func(rdata []byte) bool { return len(rdata) > 3 && (rdata[3] == dns.SHA256 || rdata[3] == dns.SHA384) })
	for _, rdata := range ds.Data {
		for _, key := range r.Keys {
			if key.Role == KSK && key.Published && key.Signing && (!stronger || !isSHA1(rdata)) && key.MatchesDS(ds.Name, rdata) {
				return true
			}
		}
	}
	return len(ds.Data) == 0
}
