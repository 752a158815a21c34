package selectors

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Render gives the RRset that one of the identity's labels should hold now.
// It has no data if the label should hold nothing.
func (id *Identity) Render(label string) (zone.RRset, error) {
	owner, err := id.Spec.Owner(label)
	if err != nil {
		return zone.RRset{}, err
	}
	rules := protocols[id.Spec.Protocol]
	set := zone.RRset{Name: owner, Type: dns.TypeTXT, TTL: id.Spec.TTL}
	shown, marked, changing := id.keysAt(label)
	if changing {
		set.TTL = min(set.TTL, InPlaceTTL)
	}
	for _, key := range shown {
		if key.State == Draining && rules.drainingTTL != 0 {
			set.TTL = min(set.TTL, rules.drainingTTL)
		}
		if target := id.tagsOf(key).Delegate; target != "" {
			set.Type, set.Data = dns.TypeCNAME, [][]byte{[]byte(target)}
			return set, nil
		}
		value, err := id.Value(key)
		if err != nil {
			return zone.RRset{}, fmt.Errorf("%s: %w", owner.Bare(), err)
		}
		set.Data = append(set.Data, zone.PackTXT(value))
	}
	if len(shown) == 0 && marked {
		value, err := rules.marker()
		if err != nil {
			return zone.RRset{}, err
		}
		set.TTL, set.Data = markerTTL, [][]byte{zone.PackTXT(value)}
	}
	set.Sort()
	return set, nil
}

// keysAt gives the keys that a label shows, whether it is marked revoked, and
// whether its key is being changed in place.
func (id *Identity) keysAt(label string) (shown []Key, marked, changing bool) {
	for _, key := range id.Keys {
		switch {
		case key.Label != label:
		case key.Swapped:
			return []Key{key}, false, true
		case key.InPlace:
			changing = true
		case key.Live():
			shown = append(shown, key)
		default:
			marked = marked || key.Marked
		}
	}
	return shown, marked, changing
}

func (id *Identity) tagsOf(key Key) Tags {
	if key.Tags != nil {
		return *key.Tags
	}
	return id.Spec.Tags
}

// Value gives one key's TXT value. It reads the value back, so that a fault in
// rendering cannot publish the wrong key.
func (id *Identity) Value(key Key) (string, error) {
	rules := protocols[id.Spec.Protocol]
	value, err := rules.render(id.tagsOf(key), key)
	if err != nil {
		return "", err
	}
	read, err := rules.read(value)
	if err != nil {
		return "", fmt.Errorf("the rendered record does not parse: %w", err)
	}
	if !read.Equal(key.PublicKey()) {
		return "", fmt.Errorf("the rendered record holds another key than %s", key.PublicKey().Fingerprint())
	}
	return value, nil
}

// Labels gives every label that the identity publishes under, or lately did.
func (id *Identity) Labels() []string {
	labels := make([]string, 0, 2)
	for _, record := range id.Records {
		labels = append(labels, record.Label)
	}
	for _, key := range id.Keys {
		if (key.Live() || key.Marked) && !slices.Contains(labels, key.Label) {
			labels = append(labels, key.Label)
		}
	}
	return labels
}
