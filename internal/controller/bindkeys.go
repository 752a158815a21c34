package controller

import (
	"fmt"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/zone"
)

// readBINDKeys reads key pairs, each named by its path without .key or .private.
func readBINDKeys(origin zone.Name, paths []string, now time.Time) ([]dnssec.BINDKey, error) {
	const maxSize = 64 << 10
	var pairs []dnssec.BINDKey
	var keys []dnssec.Key
	for _, path := range paths {
		public, err := textfile.ReadFile(path+".key", maxSize)
		if err != nil {
			return nil, err
		}
		private, err := textfile.ReadFile(path+".private", maxSize)
		if err != nil {
			return nil, err
		}
		pair, err := dnssec.ParseBINDKey(origin, public, private, now)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		pairs, keys = append(pairs, pair), append(keys, pair.Key)
	}
	if len(keys) > 0 {
		if _, err := dnssec.CompleteImport(keys); err != nil {
			return nil, err
		}
	}
	return pairs, nil
}

// importKeys seals the private halves, and gives the keys that the zone starts with.
func (ch *change) importKeys(origin zone.Name, pairs []dnssec.BINDKey) (keys []dnssec.Key, err error) {
	for _, pair := range pairs {
		if !pair.Published {
			continue
		}
		if pair.Private, err = ch.sealZoneKey(origin, pair.Signer); err != nil {
			return nil, err
		}
		keys = append(keys, pair.Key)
		ch.audit("dnssec", origin, fmt.Sprintf("imported %s %d", pair.Role, pair.Tag()), "")
	}
	if len(keys) == 0 {
		return nil, nil
	}
	return dnssec.CompleteImport(keys)
}
