package declare

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/movein"
	"github.com/keyzone/keyzone/zone"
)

// Arrival is what DNS shows of a zone that keyzone is about to serve or sign.
type Arrival struct {
	Parent *change.ParentDS
	// KeyTTL is the longest TTL that its present nameservers give the DNSKEY set, or 0.
	KeyTTL uint32
}

// assumedKeyTTL is waited out for imported keys whose TTL nothing tells.
const assumedKeyTTL = 86400

// planKeys decides which keys a zone starts with. It gives the declaration with the algorithm that follows from them.
func (p *Planner) planKeys(z *change.Zone, b *base, options *change.DeclareOptions) (config.Zone, error) {
	declared, ring := b.config, &z.Keyring
	if declared.DNSSEC == nil {
		return declared, p.checkParent(declared, ring, *options)
	}
	signing := *declared.DNSSEC
	declared.DNSSEC = &signing
	newImport := len(signing.Import) > 0 && (z.Signing == nil || !slices.Equal(signing.Import, z.Signing.Import))
	if len(ring.Keys) == 0 || newImport && len(z.Parent.Unmatched) > 0 {
		pairs, err := b.remains.ReadKeys(signing.Import, p.Now)
		if err != nil {
			return declared, declared.At.Blame(err, "")
		}
		imported := &dnssec.Keyring{Keys: movein.Keys(pairs)}
		// Keys that the parent does not trust give way to keys that it does.
		if len(ring.Keys) == 0 || imported.Validates(zone.RRset{Name: declared.Name, Data: z.Parent.Unmatched}) {
			ring, options.Imported = imported, pairs
		}
	}
	if len(options.Imported) > 0 {
		options.KeyTTL = max(b.remains.ServedTTL(options.Imported), p.options.Arrivals[declared.Name].KeyTTL)
		if options.KeyTTL == 0 && signing.DefaultTTL {
			options.KeyTTL = assumedKeyTTL
		}
	} else if newImport && z.Signing != nil {
		p.warn("%s already has keys, so `import` has no effect", declared.Name.Bare())
	}
	if signing.DefaultAlgorithm {
		signing.Algorithm = cmp.Or(algorithmOf(z, options.Imported), signing.Algorithm)
	}
	return declared, p.checkParent(declared, ring, *options)
}

// algorithmOf gives the algorithm of the keys that a zone has or imports, or 0.
func algorithmOf(z *change.Zone, imported []dnssec.BINDKey) dnssec.Algorithm {
	if at := slices.IndexFunc(imported, func(pair dnssec.BINDKey) bool { return pair.Signing }); at >= 0 {
		return imported[at].Algorithm()
	}
	return z.Keyring.Algorithm()
}

func (p *Planner) noteAlgorithmRollover(z *change.Zone, declared config.Zone, imported []dnssec.BINDKey) {
	have, signing := algorithmOf(z, imported), declared.DNSSEC
	if signing != nil && have != 0 && have != signing.Algorithm && (len(imported) > 0 || z.Signing == nil || z.Signing.Algorithm != signing.Algorithm) {
		p.note(Do, "zone", declared.Name, fmt.Sprintf("start an algorithm rollover from %s to %s, which needs a new DS at the parent", have, signing.Algorithm))
	}
}

// checkParent refuses to start serving a zone that resolvers would reject, with the keys that it starts with.
func (p *Planner) checkParent(declared config.Zone, ring *dnssec.Keyring, options change.DeclareOptions) error {
	look, name := p.options.Arrivals[declared.Name].Parent, declared.Name.Bare()
	if look == nil || declared.DNSSEC == nil && options.NoParentDS {
		return nil
	}
	unmatched := look.Unmatched(declared.Name, ring)
	switch {
	case len(unmatched) == 0 && look.Err != nil:
		p.warn("it is not known whether the parent of %s holds a DS, which would have to match its keys: %v", name, look.Err)
	case len(unmatched) == 0:
	case p.options.IgnoreParentDS:
		p.warn("%s", change.DescribeMismatch(declared.Name, unmatched))
	default:
		return declared.At.Blame(errors.New(change.DescribeMismatch(declared.Name, unmatched)), "nothing was changed. Name the zone's present keys under `dnssec.import`, or have the DS removed and wait for its TTL. "+
			"If no resolver is led to keyzone until the DS has changed, as when a zone changes operator, run `keyzone apply --ignore-parent-ds`")
	}
	return nil
}

// planForeignKeys compares the other signers' keys in the zone's file with those that are published.
func (p *Planner) planForeignKeys(z *change.Zone, b *base, declared config.Zone, imported []dnssec.BINDKey) {
	if b.fromBackup {
		return
	}
	signer := movein.Signer{Keyring: &z.Keyring, ZONEMD: declared.ZONEMD}
	if len(imported) > 0 {
		signer.Keyring = &dnssec.Keyring{Keys: movein.Keys(imported), Former: z.Keyring.Former}
	}
	if signing := cmp.Or(declared.DNSSEC, z.Signing); signing != nil {
		signer.Algorithm = signing.Algorithm
		if len(z.Keyring.Keys) > 0 {
			signer.Imported = signing.Import
		}
	}
	keys, warnings := b.remains.Foreign(signer)
	p.Warnings = append(p.Warnings, warnings...)
	changed := false
	note := func(op Op, some, others []dnssec.Key) {
		for _, key := range some {
			if !slices.ContainsFunc(others, func(other dnssec.Key) bool {
				return bytes.Equal(other.DNSKEY, key.DNSKEY) && other.InParent == key.InParent
			}) {
				changed = true
				p.note(op, "record", declared.Name, describeForeign(key))
			}
		}
	}
	note(Remove, z.Keyring.Foreign, keys)
	note(Add, keys, z.Keyring.Foreign)
	if changed {
		p.then(func() error {
			z.PublishForeign(keys)
			return nil
		})
	}
}

func describeForeign(key dnssec.Key) string {
	fields := strings.Fields(zone.DataText(dns.TypeDNSKEY, key.DNSKEY))
	text := fmt.Sprintf("DNSKEY %s, another signer's key %d", strings.Join(fields[:3], " "), key.Tag())
	if key.InParent {
		text += ", with its CDS"
	}
	return text
}
