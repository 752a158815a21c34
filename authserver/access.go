package authserver

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash"
	"net/netip"
	"slices"

	"github.com/keyzone/keyzone/zone"
)

// Key is a TSIG key (RFC 8945).
type Key struct {
	Name zone.Name
	// Algorithm is hmac-sha256, hmac-sha384, hmac-sha512, hmac-sha224 or hmac-sha1.
	Algorithm string
	// Secret is the raw secret, not its base64 form.
	Secret []byte
}

// TransferPolicy says who may transfer a zone, and who is told of its changes.
// With both Key and Allow, a request must meet both. With neither, all are refused.
type TransferPolicy struct {
	// Key names the key that must sign a request. It also signs NOTIFY.
	Key zone.Name
	// Allow lists the networks that a request may come from.
	Allow []netip.Prefix
	// Notify lists the secondaries that are told of each new version.
	Notify []netip.AddrPort
	// OtherKeys are as good as Key, so that secondaries can change keys one by
	// one. A NOTIFY that is turned down is signed with each of them in turn.
	OtherKeys []zone.Name
	// TLSOnly refuses transfers that are not encrypted.
	TLSOnly bool
}

func (p TransferPolicy) keys() []zone.Name { return append([]zone.Name{p.Key}, p.OtherKeys...) }

func (p TransferPolicy) permits(client netip.Addr, key zone.Name) bool {
	if p.Key != "" && !slices.Contains(p.keys(), key) {
		return false
	}
	if len(p.Allow) == 0 {
		return p.Key != ""
	}
	return slices.ContainsFunc(p.Allow, func(network netip.Prefix) bool { return network.Contains(client.WithZone("")) })
}

type tsigKey struct {
	Key
	algorithm zone.Name
	hash      func() hash.Hash
}

var tsigHashes = map[string]func() hash.Hash{
	"hmac-sha1":   sha1.New,
	"hmac-sha224": sha256.New224,
	"hmac-sha256": sha256.New,
	"hmac-sha384": sha512.New384,
	"hmac-sha512": sha512.New,
}

// accessRules never changes once it is in use.
type accessRules struct {
	keys     map[zone.Name]tsigKey
	policies map[zone.Name]TransferPolicy
}

// SetAccess replaces all TSIG keys and all transfer policies, by zone, in one
// step. On an error the old ones stay. Secondaries new to a zone are notified.
func (s *Server) SetAccess(keys []Key, policies map[zone.Name]TransferPolicy) error {
	rules := &accessRules{keys: map[zone.Name]tsigKey{}, policies: map[zone.Name]TransferPolicy{}}
	for _, key := range keys {
		algorithm, _ := zone.ParseName(key.Algorithm)
		newHash := tsigHashes[algorithm.Bare()]
		switch _, repeated := rules.keys[key.Name]; {
		case key.Name == "" || len(key.Secret) == 0:
			return fmt.Errorf("TSIG key %q needs both a name and a secret", key.Name.Bare())
		case newHash == nil:
			return fmt.Errorf("TSIG key %s: unknown algorithm %q; use hmac-sha256, -sha384, -sha512, -sha224 or -sha1", key.Name.Bare(), key.Algorithm)
		case repeated:
			return fmt.Errorf("TSIG key %s is given twice", key.Name.Bare())
		}
		key.Secret = bytes.Clone(key.Secret)
		rules.keys[key.Name] = tsigKey{key, algorithm, newHash}
	}
	for origin, policy := range policies {
		for _, name := range policy.keys() {
			if _, known := rules.keys[name]; !known && (name != "" || len(policy.OtherKeys) > 0) {
				return zoneError(origin, fmt.Errorf("there is no TSIG key %s", name.Bare()))
			}
		}
		policy.Allow, policy.Notify, policy.OtherKeys = slices.Clone(policy.Allow), slices.Clone(policy.Notify), slices.Clone(policy.OtherKeys)
		rules.policies[origin] = policy
	}
	old := s.access.Swap(rules)
	for origin, policy := range rules.policies {
		if was := old.policies[origin]; !slices.Equal(was.keys(), policy.keys()) || !slices.Equal(was.Notify, policy.Notify) {
			s.notifier.announce(origin)
		}
	}
	return nil
}
