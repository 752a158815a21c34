package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// BINDKey is a key pair read from BIND's .key and .private files.
type BINDKey struct {
	Key
	Signer crypto.Signer
}

// ParseBINDKey reads the texts of a key's two files. The timing fields of the
// private file say whether the key is published and signs at now.
func ParseBINDKey(origin zone.Name, public, private []byte, now time.Time) (BINDKey, error) {
	parser := dns.NewZoneParser(bytes.NewReader(public), origin.String(), "")
	parser.SetDefaultTTL(1)
	rr, _ := parser.Next()
	record, ok := rr.(*dns.DNSKEY)
	if !ok {
		return BINDKey{}, errors.Join(errors.New("the .key file holds no DNSKEY record"), parser.Err())
	}
	set, err := zone.FromRR(record)
	if err != nil {
		return BINDKey{}, err
	}
	key := Key{Role: ZSK, DNSKEY: set.Data[0]}
	if record.Flags&dns.SEP != 0 {
		key.Role = KSK
	}
	switch {
	case set.Name != origin:
		return BINDKey{}, fmt.Errorf("it is a key of %s, not of %s", set.Name.Bare(), origin.Bare())
	case algorithmNames[key.Algorithm()] == "":
		return BINDKey{}, fmt.Errorf("keyzone does not sign with %s", dns.AlgorithmToString[record.Algorithm])
	case record.Flags&dns.ZONE == 0 || record.Flags&dns.REVOKE != 0:
		return BINDKey{}, fmt.Errorf("its flags, %d, are not those of a zone key in use", record.Flags)
	}
	half, err := readPrivateHalf(record, private)
	if err != nil {
		return BINDKey{}, err
	}
	if err := (&signer{Key: key, tag: key.Tag(), private: half}).prove(origin); err != nil {
		return BINDKey{}, err
	}
	key.Published = !passed(private, "Delete", now, false)
	key.Signing = key.Published && passed(private, "Activate", now, true) && !passed(private, "Inactive", now, false)
	key.InParent = key.Role == KSK && key.Signing
	return BINDKey{key, half}, nil
}

func readPrivateHalf(record *dns.DNSKEY, text []byte) (crypto.Signer, error) {
	// The parser's own error can quote the secret, so it is left out.
	unreadable := errors.New("the .private file is not in BIND's private key format")
	half, err := record.ReadPrivateKey(bytes.NewReader(append(bytes.ReplaceAll(text, []byte("\r"), nil), '\n')), "")
	if err != nil {
		return nil, unreadable
	}
	usable, ok := half.(crypto.Signer)
	if curve, isECDSA := half.(*ecdsa.PrivateKey); isECDSA {
		ok = curve.Curve != nil && bytes.Contains(bytes.ToLower(text), []byte("privatekey:"))
	}
	if !ok {
		return nil, unreadable
	}
	return usable, nil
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
