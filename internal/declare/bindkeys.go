package declare

import (
	"fmt"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/zone"
)

// ReadBINDKeys reads key pairs, each named by its path without .key or .private.
func ReadBINDKeys(origin zone.Name, paths []string, now time.Time) ([]dnssec.BINDKey, error) {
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
