package revoke

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Choice is what a request names.
type Choice struct {
	Names []zone.Name `json:"would_revoke"`
	// Keys lists the keys that would end, if the request asks for that or has a warning.
	Keys []Key `json:"keys,omitempty"`
	// Warnings says where more would end than the names suggest.
	Warnings []string `json:"warnings,omitempty"`

	// zones holds the served zones that the names are in.
	zones     []*store.Zone
	unmanaged []unmanaged
	key       *chosenKey
}

// Key is one key that a revocation ends.
type Key struct {
	Identity zone.Name `json:"identity,omitempty"`
	Record   zone.Name `json:"record"`
	// State is the one that it had. A record that keyzone did not publish has none.
	State       selectors.State   `json:"state,omitempty"`
	Algorithm   records.Algorithm `json:"algorithm,omitempty"`
	Fingerprint string            `json:"fingerprint,omitempty"`
}

func describeKey(id *change.Identity, key selectors.Key) Key {
	described := Key{Identity: id.Name, State: key.State, Algorithm: key.Algorithm}
	if described.Record, _ = id.Spec.Owner(key.Label); key.Custody != selectors.NoKey {
		described.Fingerprint = key.PublicKey().Fingerprint()
	}
	return described
}

// liveKeys gives the keys that revoking an identity ends.
func liveKeys(id *change.Identity) (keys []Key) {
	for _, key := range id.Keys {
		if key.Live() {
			keys = append(keys, describeKey(id, key))
		}
	}
	for i := 0; id.Withheld != nil && i < len(id.Withheld.Later); i++ {
		later := id.Withheld.Later[i]
		keys = append(keys, Key{Identity: id.Name, Record: later.Record, Fingerprint: hex.EncodeToString(later.Keys[0])})
	}
	return keys
}

func (k *Revoker) choose(ctx context.Context, request Request) (choice *Choice, err error) {
	switch choice = (&Choice{}); {
	case request.Key != "":
		err = k.chooseKey(ctx, request, choice)
	case request.Unmanaged:
		err = k.chooseUnmanaged(ctx, request.Patterns, choice)
	default:
		choice.Names, err = match.Names(ctx, k.state.Store(), request.Scope, request.Patterns)
	}
	if err != nil {
		return nil, err
	}
	return choice, k.state.Read(ctx, func(ch *change.Change) error {
		if err := choice.findZones(ch); err != nil || request.Key != "" || request.Unmanaged {
			return err
		}
		if err := choice.warnOfLabels(ch, request.Patterns); err != nil || !request.ListKeys && len(choice.Warnings) == 0 {
			return err
		}
		for batch := range slices.Chunk(choice.Names, batchSize) {
			ids, err := ch.Identities(batch...)
			if err != nil {
				return err
			}
			for _, id := range ids {
				if !request.Rekey || !awaitsFirstDelivery(id) {
					choice.Keys = append(choice.Keys, liveKeys(id)...)
				}
			}
			ch.Discard()
		}
		return nil
	})
}

func (c *Choice) findZones(ch *change.Change) error {
	seen, found := map[zone.Name]bool{}, map[int64]bool{}
	for _, name := range c.Names {
		if owner, _ := records.Classify(name); owner.Kind == records.KindKey {
			name = name.Parent() // a fleet's names share it
		}
		if seen[name] {
			continue
		}
		seen[name] = true
		z, err := ch.Home(name)
		if err != nil {
			return err
		}
		if z == nil || found[z.ID] {
			continue
		}
		hosts, err := z.FormerHosts()
		if found[z.ID] = true; err != nil {
			return err
		}
		for _, host := range append(hosts, z) {
			c.zones = append(c.zones, host.Zone)
		}
	}
	return nil
}

// warnOfLabels finds the patterns that name one label of an identity, and would end a key under another.
func (c *Choice) warnOfLabels(ch *change.Change, patterns []string) error {
	chosen := make(map[zone.Name]bool, len(c.Names))
	for _, name := range c.Names {
		chosen[name] = true
	}
	for _, pattern := range patterns {
		name, err := config.ParseName(pattern)
		if _, isRecord := records.Classify(name); err != nil || !isRecord || chosen[name] || match.IsGlob(pattern) {
			continue
		}
		id, err := ch.Holder(name)
		if err != nil {
			return err
		}
		if id == nil || !chosen[id.Name] || id.Newest(selectors.Active) == nil {
			continue
		}
		if active := describeKey(id, *id.Newest(selectors.Active)); active.Record != name {
			warning := fmt.Sprintf("%s is not the active label of %s: this also revokes the active key, at %s", name.Bare(), id.Name.Bare(), active.Record.Bare())
			for _, key := range id.Keys {
				if named := describeKey(id, key); named.Record == name && key.Live() && named.Fingerprint != "" {
					warning += fmt.Sprintf("; `keyzone revoke --key %.16s` revokes only the key at that label", named.Fingerprint)
				}
			}
			c.Warnings = append(c.Warnings, warning)
		}
	}
	return nil
}
