package change

import (
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
)

// DeclareOptions says how a zone's declaration takes effect.
type DeclareOptions struct {
	// Fresh is true if no resolver has seen the zone unsigned from keyzone, so that it can be signed at once.
	Fresh bool
	// NoParentDS stops the signing at once, where the declaration has none.
	NoParentDS bool
	// Imported takes the place of any keys that the zone has. KeyTTL is the TTL with which they were served.
	Imported []dnssec.BINDKey
	KeyTTL   uint32
}

// Declare stores a zone's declaration, and starts its keys.
func (z *Zone) Declare(declared config.Zone, options DeclareOptions) error {
	ch, moved := z.ch, z.ID != 0 && !z.Config.Provider.SamePlace(declared.Provider)
	if err := ch.Tx.DeclareZone(z.Zone); err != nil {
		return err
	}
	if z.Version == 0 && z.Counter.Written == 0 { // a counter from before this row is no sign of a rollback
		z.Counter.Written = ch.Head.Commit
	}
	z.Config, z.Removed, z.Tree = declared, false, ch.Tx.Tree(z.ID)
	z.Delegation.Ended, z.Delegation.EndSeen = 0, time.Time{}
	ch.zones[z.ID] = z
	z.MaintainSoon()
	if moved {
		if err := z.changeHost(); err != nil {
			return err
		}
	}
	if declared.DNSSEC == nil {
		if z.Signing != nil && (options.NoParentDS || !declared.Served()) {
			z.stopSigning()
		}
		return nil
	}
	if z.Signing = declared.DNSSEC; !z.Signing.Withdraw {
		z.Parent.GoneSince = time.Time{} // a DS may come back while nobody looks
	}
	if token := z.Signing.Token; token != (selectors.Token{}) {
		if z.Tokens == nil {
			z.Tokens = map[string]selectors.Token{}
		}
		z.Tokens[token.Label] = token
	}
	if len(options.Imported) == 0 && (len(z.Keyring.Keys) > 0 || !options.Fresh) {
		return nil
	}
	keys, err := ch.ImportKeys(z.Name(), options.Imported)
	if err != nil {
		return declared.At.Blame(err, "")
	}
	// Caches hold what the earlier signer served, until its TTL has passed.
	z.DNSKEYTTL.TTL, z.MaxTTL.TTL = max(z.DNSKEYTTL.TTL, options.KeyTTL), max(z.MaxTTL.TTL, options.KeyTTL)
	z.signWhole = true
	return z.Keyring.Start(z.Signing.Settings, keys, z.makeKey, ch.Now)
}

// changeHost starts a zone's publication afresh, where no resolver can be led to what it had before.
func (z *Zone) changeHost() error {
	z.Lagging, z.Hosting, z.arriving = nil, store.Hosting{}, true
	if err := z.ch.Tx.ClearJournal(z.Zone); err != nil {
		return err
	}
	ids, err := z.Identities()
	for i := 0; err == nil && i < len(ids); i++ {
		ids[i].Republish()
		err = z.ch.Publish(ids[i])
	}
	return err
}

// Remove ends a zone's declaration. It is served until its identities have drained.
func (z *Zone) Remove() error {
	z.Removed = true
	z.MaintainSoon()
	z.ch.Audit("removed zone", z.Name(), "it is served until its identities have drained", "")
	return z.ch.Tx.DeclareZone(z.Zone)
}

// SerialAtLeast sets the serial that the zone's next version must reach.
func (z *Zone) SerialAtLeast(serial uint32) { z.minSerial = serial }

// CompleteZones signs and delegates those of the zones that were altered, or all of
// them, so that each one's first stored version is whole. Children come first in zones.
func (ch *Change) CompleteZones(zones []*Zone, all bool) error {
	for _, z := range zones {
		if z.dirty && z.Version == 0 {
			if err := ch.Tx.PutZone(z.Zone); err != nil { // so that its children can find it
				return err
			}
		}
	}
	if err := ch.SaveIdentities(); err != nil {
		return err
	}
	for _, z := range zones {
		if !z.dirty && !all {
			continue
		}
		if err := z.followKeyring(); err != nil {
			return err
		}
		for z.signWhole && z.Sweep.Running {
			if err := z.sweep(z.SigningBatch()); err != nil {
				return err
			}
		}
		if err := z.delegate(); err != nil {
			return err
		}
		if err := ch.SaveIdentities(); err != nil {
			return err
		}
	}
	return nil
}
