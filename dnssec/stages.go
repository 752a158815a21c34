package dnssec

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/zone"
)

const (
	kindZSK       = string(ZSK)
	kindKSK       = string(KSK)
	kindCSK       = "csk"
	kindAlgorithm = "algorithm"
	kindSigning   = "signing"
)

// gate is what must leave the caches before a stage is over.
type gate int

const (
	dnskeyCached gate = iota // the DNSKEY set from before the stage
	dataCached               // any set with the signatures from before the stage
	dsCached                 // the parent's DS set from before it changed
	dataSigned               // nothing: the stage ends when every node is signed
	finished
)

type stage struct {
	done   string
	change func(*Key)
	gate   gate
}

// stages holds each procedure. Stored rollovers refer to a stage by its position.
var stages = map[string][]stage{
	// Pre-publication, RFC 7583 §3.2.1.
	kindZSK: {
		{"published the new key", func(k *Key) { k.Published = true }, dnskeyCached},
		{"signing with the new key", func(k *Key) { k.Signing = !k.Leaving }, dataCached},
		{"removed the old key", removeOld, finished},
	},
	// Double-KSK, RFC 7583 §3.3.1.
	kindKSK: {
		{"published the new key", publishNew, dnskeyCached},
		{"the new DS can go to the parent", offerNew, dsCached},
		{"removed the old key", removeOld, finished},
	},
	// A combined key takes the steps of both, one after the other.
	kindCSK: {
		{"published the new key", publishForKeySet, dnskeyCached},
		{"signing with the new key", func(k *Key) { k.Signing = !k.Leaving || k.Signing && k.Role == KSK }, dataCached},
		{"the new DS can go to the parent", offerNew, dsCached},
		{"removed the old key", removeOld, finished},
	},
	// RFC 6781 §4.1.4: signatures come before their key, and go after it.
	kindAlgorithm: {
		{"signing with both algorithms", signWithNewZSK, dataCached},
		{"published the new keys", publishNew, dnskeyCached},
		{"the new DS can go to the parent", offerNew, dsCached},
		{"removed the old keys", unpublishOld, dnskeyCached},
		{"removed the old signatures", removeOld, finished},
	},
	kindSigning: {
		{"signing every record", signWithNewZSK, dataSigned},
		{"published the keys", publishNew, dataCached},
		{"the DS can go to the parent", offerNew, finished},
	},
}

func signWithNewZSK(k *Key) { k.Signing = k.Signing || k.Role == ZSK && !k.Leaving }

func publishNew(k *Key) {
	if !k.Leaving {
		k.Published, k.Signing = true, true
	}
}

func publishForKeySet(k *Key) {
	if !k.Leaving {
		k.Published, k.Signing = true, k.Role == KSK
	}
}

func offerNew(k *Key) { k.InParent = k.Role == KSK && !k.Leaving }

func unpublishOld(k *Key) {
	if k.Leaving {
		k.Published, k.Signing = false, k.Signing && k.Role == ZSK
	}
}

func removeOld(k *Key) {
	if k.Leaving {
		k.Published, k.Signing = false, false
	}
}

func rolesOf(kind string) []Role {
	if kind == kindZSK || kind == kindKSK {
		return []Role{Role(kind)}
	}
	return []Role{KSK, ZSK}
}

func (r Rollover) stage() stage { return stages[r.Kind][r.Stage] }

// Title names the rollover.
func (r Rollover) Title() string {
	switch r.Kind {
	case kindSigning:
		return "turning DNSSEC on"
	case kindAlgorithm:
		return "algorithm rollover"
	}
	return strings.ToUpper(r.Kind) + " rollover"
}

// Done describes the last step that the rollover took.
func (r Rollover) Done() string { return r.stage().done }

// NeedsParent reports whether the rollover goes on only once the parent shows the new DS.
func (r Rollover) NeedsParent() bool { return r.stage().gate == dsCached }

// WatchesParent reports whether the rollover has use for Facts.Parent. It looks
// before the DS changes too, to learn the old TTL.
func (r Rollover) WatchesParent() bool {
	return slices.ContainsFunc(stages[r.Kind][r.Stage:], func(s stage) bool { return s.gate == dsCached })
}

// parentIsReady reports whether every parent server shows the new DS. A DS of an
// algorithm that is leaving must be gone too (RFC 4035 §2.2).
func (r *Keyring) parentIsReady(kind string, settings Settings, facts Facts) bool {
	for _, set := range facts.Parent {
		if settings.Withdraw && len(set.Data) == 0 {
			continue
		}
		for _, key := range r.Keys {
			if key.InParent && !slices.ContainsFunc(set.Data, func(ds []byte) bool { return key.MatchesDS(facts.Origin, ds) }) {
				return false
			}
			sameAlgorithm := func(ds []byte) bool { return len(ds) > 2 && Algorithm(ds[2]) == key.Algorithm() }
			if kind == kindAlgorithm && key.Leaving && slices.ContainsFunc(set.Data, sameAlgorithm) {
				return false
			}
		}
	}
	return len(facts.Parent) > 0
}

// MatchesDS reports whether rdata is that of a DS for the key. It accepts any digest type, since some registries compute their own.
func (k Key) MatchesDS(origin zone.Name, rdata []byte) bool {
	record, err := k.record(origin)
	if err != nil || len(rdata) < 4 || binary.BigEndian.Uint16(rdata) != k.Tag() || Algorithm(rdata[2]) != k.Algorithm() {
		return false
	}
	ds := record.ToDS(rdata[3])
	if ds == nil {
		return false
	}
	digest, err := hex.DecodeString(ds.Digest)
	return err == nil && bytes.Equal(digest, rdata[4:])
}
