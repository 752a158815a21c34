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
	"github.com/keyzone/keyzone/internal/movein"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// Unsigned is a master file that is fit to be signed.
type Unsigned struct {
	origin  zone.Name
	sets    []zone.RRset
	remains movein.Remains
}

// NewUnsigned takes a file's records, without those of an earlier signer. It refuses a zone that cannot be served.
func NewUnsigned(file *zone.File) (*Unsigned, error) {
	var remains movein.Remains
	file.Records, remains = movein.Split(file.Origin, file.Records)
	if err := declare.RefuseUnservable(lint.Unservable(lint.FromFile(file))); err != nil {
		return nil, err
	}
	return &Unsigned{file.Origin, zone.Group(file.Records), remains}, nil
}

func (u *Unsigned) soa() zone.RRset {
	return u.sets[slices.IndexFunc(u.sets, func(set zone.RRset) bool { return set.Type == dns.TypeSOA })]
}

// Options is how a file is signed. An algorithm of 0 means the one that its keys have, or the default.
type Options struct {
	config.DNSSEC
	ZONEMD bool
}

// Signed describes a file that Sign made.
type Signed struct {
	Serial  uint32    `json:"serial"`
	Expires time.Time `json:"expires"`
	NewKeys bool      `json:"new_keys"`
	// Revoked lists the names at which a record was left out, since it holds a revoked key.
	Revoked  []zone.Name `json:"left_out,omitempty"`
	Warnings []string    `json:"warnings,omitempty"`
	DS       zone.RRset  `json:"-"`
}

// Sign signs a zone from file to file. The state keeps its keys and its serial.
func Sign(ctx context.Context, s *state.State, unsigned *Unsigned, options Options, out io.Writer) (*Signed, error) {
	origin, settings, signed := unsigned.origin, options.DNSSEC, &Signed{}
	var sets []zone.RRset
	var ring dnssec.Keyring
	policy, signers := dnssec.Policy{Lifetime: change.Lifetimes(settings), ZONEMD: options.ZONEMD}, map[string]crypto.Signer{}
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
	ring.Denial = ring.DenialFor(settings.Settings)
	ring.Foreign, signed.Warnings = unsigned.remains.Foreign(movein.Signer{Keyring: &ring, Algorithm: ring.Algorithm(), ZONEMD: options.ZONEMD})
	signed.Warnings = append(signed.Warnings, warnings(unsigned, ring, settings)...)
	apexSets := ring.ApexSets(origin, settings.Settings)
	if options.ZONEMD {
		apexSets = append(apexSets, dnssec.BlankZONEMD(origin, unsigned.soa().TTL))
	}
	policy.Keys, policy.Chains, policy.MinSerial = ring.Keys, ring.Chains(), signed.Serial
	policy.Open = func(key dnssec.Key) (crypto.Signer, error) { return signers[key.Private], nil }
	editor := dnssec.NewEditor(origin, nil)
	for name, node := range declare.EachName(sets) {
		if name == origin {
			node = slices.Concat(node, apexSets)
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

func warnings(unsigned *Unsigned, ring dnssec.Keyring, settings config.DNSSEC) (texts []string) {
	for _, key := range ring.Foreign {
		texts = append(texts, fmt.Sprintf("DNSKEY %d is another signer's, and is published; if it is the zone's own, sign with --import in a new --state", key.Tag()))
	}
	if expire := times.Seconds(unsigned.soa().Expire()); expire > settings.SignatureLifetime {
		texts = append(texts, fmt.Sprintf("the SOA's expire (%d) outlasts the signatures, so a secondary that is cut off would give bogus answers; lower it, or raise --lifetime", expire/time.Second))
	}
	return texts
}

const rollHint = "declare the zone in a configuration to roll it, or use another --state for new keys"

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
	signed.Serial = unsigned.soa().Serial()
	if signed.NewKeys = len(offline.Keyring.Keys) == 0; signed.NewKeys {
		if err := startOffline(ch, unsigned, &offline.Keyring, *settings); err != nil {
			return offline, err
		}
	} else if !zone.SerialBefore(offline.Serial, signed.Serial) {
		signed.Serial = offline.Serial + 1 // new signatures are a new version
	}
	if have := offline.Keyring.Keys[0].Algorithm(); settings.Algorithm != 0 && settings.Algorithm != have {
		return offline, fault.Input(fmt.Errorf("the keys of %s are %s, and a change of algorithm needs a rollover", origin.Bare(), have), rollHint)
	}
	if keys := offline.Keyring.Keys; settings.Combined && keys[0].Tag() != keys[len(keys)-1].Tag() {
		return offline, fault.Input(fmt.Errorf("%s already has a KSK and a ZSK, and a change to a combined key needs a rollover", origin.Bare()), rollHint)
	}
	offline.Serial = signed.Serial
	return offline, ch.Tx.PutOfflineZone(origin, offline)
}

func startOffline(ch *change.Change, unsigned *Unsigned, ring *dnssec.Keyring, settings config.DNSSEC) error {
	origin := unsigned.origin
	pairs, err := unsigned.remains.ReadKeys(settings.Import, ch.Now)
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
