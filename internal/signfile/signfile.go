// Package signfile signs a zone from one master file to another, for operators
// who serve it themselves. The state keeps only its keys and its serial.
package signfile

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/masterfile"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// Unsigned is a master file that is fit to be signed.
type Unsigned struct {
	origin zone.Name
	sets   []zone.RRset
}

// NewUnsigned takes a file's records, without those of an earlier signer. It refuses a zone that cannot be served.
func NewUnsigned(file *zone.File) (*Unsigned, error) {
	file.Records = declare.WithoutDNSSEC(file.Origin, file.Records)
	if err := declare.RefuseUnservable(lint.Unservable(lint.FromFile(file))); err != nil {
		return nil, err
	}
	return &Unsigned{file.Origin, zone.Group(file.Records)}, nil
}

// Signed describes a file that Sign made.
type Signed struct {
	Serial  uint32    `json:"serial"`
	Expires time.Time `json:"expires"`
	NewKeys bool      `json:"new_keys"`
	// Revoked lists the names at which a record was left out, since it holds a revoked key.
	Revoked []zone.Name `json:"left_out,omitempty"`
	DS      zone.RRset  `json:"-"`
}

// Sign signs a zone from file to file. The state keeps its keys and its
// serial. An algorithm of 0 means the one that its keys have, or the default.
func Sign(ctx context.Context, s *state.State, unsigned *Unsigned, settings config.DNSSEC, out io.Writer) (*Signed, error) {
	origin, signed := unsigned.origin, &Signed{}
	var sets []zone.RRset
	var ring dnssec.Keyring
	policy, signers := dnssec.Policy{Lifetime: change.Lifetimes(settings)}, map[string]crypto.Signer{}
	err := s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		offline, err := offlineZone(ch, unsigned, &settings, signed)
		if err != nil {
			return err
		}
		ring, policy.Now, policy.Latest = offline.Keyring, ch.Now, ch.Head.Latest
		for _, key := range ring.Keys {
			if signers[key.Private], err = ch.SealedSigner(key.Private); err != nil {
				return err
			}
		}
		sets = unsigned.sets
		if revoked, err := ch.Tx.HasRevokedKeys(); err != nil || !revoked {
			return err
		}
		sets, signed.Revoked, _, err = ch.WithoutRevoked(sets)
		return err
	})
	if err != nil {
		return nil, err
	}
	ring.Denial = settings.Denial
	policy.Keys, policy.Chains, policy.MinSerial = ring.Keys, ring.Chains(), signed.Serial
	policy.Open = func(key dnssec.Key) (crypto.Signer, error) { return signers[key.Private], nil }
	editor := dnssec.NewEditor(origin, nil)
	for name, node := range declare.EachName(sets) {
		if name == origin {
			node = slices.Concat(node, ring.ApexSets(origin, settings.Settings))
		}
		if err := editor.Put(name, node, nil); err != nil {
			return nil, fault.Input(err, "")
		}
	}
	version, err := editor.Commit(ctx, policy, nil)
	if err != nil {
		return nil, err
	}
	for _, node := range version.Nodes {
		if expires := time.Unix(node.Expires, 0).UTC(); node.Expires != 0 && (signed.Expires.IsZero() || expires.Before(signed.Expires)) {
			signed.Expires = expires
		}
	}
	signed.DS = ring.DS(origin, settings.Settings)
	return signed, masterfile.Write(out, version.Nodes)
}

// offlineZone gives the zone's keys, made or imported on first use, and sets its next serial.
func offlineZone(ch *change.Change, unsigned *Unsigned, settings *config.DNSSEC, signed *Signed) (offline store.OfflineZone, err error) {
	origin := unsigned.origin
	if z, err := ch.ZoneNamed(origin); err != nil || z != nil && z.Signing != nil {
		if err == nil {
			err = fault.Input(fmt.Errorf("this state signs %s itself, and other keys would not match its DS", origin.Bare()), "use `keyzone zone export`, or another --state")
		}
		return offline, err
	}
	if offline, err = ch.Tx.OfflineZone(origin); err != nil {
		return offline, err
	}
	soa := unsigned.sets[slices.IndexFunc(unsigned.sets, func(set zone.RRset) bool { return set.Type == dns.TypeSOA })]
	signed.Serial = soa.Serial()
	if signed.NewKeys = len(offline.Keyring.Keys) == 0; signed.NewKeys {
		if err := startOffline(ch, origin, &offline.Keyring, *settings); err != nil {
			return offline, err
		}
	} else if !zone.SerialBefore(offline.Serial, signed.Serial) {
		signed.Serial = offline.Serial + 1 // new signatures are a new version
	}
	if have := offline.Keyring.Keys[0].Algorithm(); settings.Algorithm != 0 && settings.Algorithm != have {
		return offline, fault.Input(fmt.Errorf("the keys of %s are %s, and a change of algorithm needs a rollover", origin.Bare(), have),
			"declare the zone in a configuration to roll it, or use another --state for new keys")
	}
	offline.Serial = signed.Serial
	return offline, ch.Tx.PutOfflineZone(origin, offline)
}

func startOffline(ch *change.Change, origin zone.Name, ring *dnssec.Keyring, settings config.DNSSEC) error {
	pairs, err := declare.ReadBINDKeys(origin, settings.Import, ch.Now)
	if err != nil {
		return fault.Input(err, "")
	}
	keys, err := ch.ImportKeys(origin, pairs)
	if err != nil {
		return err
	}
	if settings.Algorithm == 0 {
		settings.Algorithm = config.DefaultDNSSEC(origin).Algorithm
	}
	ch.Audit("dnssec", origin, "keeps keys for signing from file to file", "")
	return ring.Start(settings.Settings, keys, func(role dnssec.Role, algorithm dnssec.Algorithm) (dnssec.Key, error) {
		return ch.MakeSealedKey(origin, role, algorithm)
	}, ch.Now)
}
