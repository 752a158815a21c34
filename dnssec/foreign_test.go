package dnssec_test

import (
	"testing"

	"github.com/keyzone/keyzone/dnssec"
)

func TestAKeyWithNoPublicHalfIsUnusable(t *testing.T) {
	for _, algorithm := range []byte{8, 13, 14, 15} {
		if (dnssec.Key{DNSKEY: []byte{1, 1, 3, algorithm}}).Usable() {
			t.Errorf("an empty key of algorithm %d is usable", algorithm)
		}
	}
}
