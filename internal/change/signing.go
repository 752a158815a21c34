package change

import (
	"crypto"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// SigningBatch is how many nodes one transaction signs. A slow algorithm gets
// fewer, so that a batch ends before it would have to give way to a revocation.
func (z *Zone) SigningBatch() int {
	size := 3000
	for _, key := range z.Keyring.Keys {
		if _, _, inToken := z.tokenOf(key.Private); inToken || key.Algorithm() != dnssec.ECDSAP256SHA256 && key.Algorithm() != dnssec.Ed25519 {
			size = 250
		}
	}
	return size
}

func (z *Zone) policy() dnssec.Policy {
	policy := dnssec.Policy{Now: z.ch.Now, Latest: z.ch.Head.Latest, MinSerial: z.minSerial, SignedAhead: z.signedAhead, ZONEMD: z.Config.ZONEMD}
	if z.Signing != nil {
		policy.Keys, policy.Chains, policy.Open, policy.Lifetime = z.Keyring.Keys, z.Keyring.Chains(), z.openKey, Lifetimes(*z.Signing)
	}
	return policy
}

// Lifetimes gives key records short signatures, which bounds how long a revoked one can be replayed.
func Lifetimes(settings config.DNSSEC) func(zone.RRset) time.Duration {
	return func(set zone.RRset) time.Duration {
		if (set.Type == dns.TypeTXT || set.Type == dns.TypeCNAME) && keyrecord.IsKeyName(set.Name) {
			return settings.IdentityLifetime
		}
		return settings.SignatureLifetime
	}
}

// followKeyring publishes the keyring, and starts a sweep if nodes that nobody
// has touched no longer follow the policy.
func (z *Zone) followKeyring() error {
	var apexSets []zone.RRset
	var policy string
	if z.Signing != nil {
		apex, err := z.edit().Node(z.Name())
		if err != nil {
			return err
		}
		apexSets = z.Keyring.ApexSets(z.Name(), z.Signing.Settings)
		policy = fmt.Sprint(z.Keyring.Chains(), z.Signing.SignatureLifetime, z.Signing.IdentityLifetime, apex.Set(dns.TypeSOA).NegativeTTL())
		for _, key := range z.Keyring.Keys {
			if key.Signing && key.Role == dnssec.ZSK {
				policy += fmt.Sprint(" ", key.Tag())
			}
		}
	}
	if z.Config.ZONEMD {
		apex, err := z.Node(z.Name())
		if err != nil {
			return err
		}
		apexSets = append(apexSets, dnssec.BlankZONEMD(z.Name(), apex.Set(dns.TypeSOA).TTL))
	}
	if policy != z.Sweep.Policy {
		z.Sweep, z.dirty = store.Sweep{Policy: policy, Running: true}, true
	}
	_, err := z.Put(store.FromKeyring, z.Name(), apexSets)
	return err
}

// sweep reviews the next batch of a running sweep.
func (z *Zone) sweep(limit int) error {
	if !z.Sweep.Running {
		return nil
	}
	nodes, err := z.Tree.After(z.Sweep.After, limit)
	if err != nil {
		return err
	}
	if z.Sweep.After == nil {
		z.Sweep.MaxTTL = 0
	}
	for _, node := range nodes {
		z.edit().Review(node)
		for _, set := range node.All() {
			z.Sweep.MaxTTL = max(z.Sweep.MaxTTL, set.TTL)
		}
	}
	z.dirty = true
	if err := z.Sign(); err != nil {
		return err
	}
	if len(nodes) == limit {
		z.Sweep.After = []byte(dnssec.Hash(nodes[limit-1].Name))
		return nil
	}
	z.MaxTTL.Set(z.Sweep.MaxTTL, z.Version, z.ch.Now)
	z.Sweep.Running, z.Sweep.After = false, nil
	return nil
}

// resign replaces the next batch of signatures that were due at horizon.
func (z *Zone) resign(horizon time.Time) error {
	nodes, err := z.Tree.Stale(horizon, z.SigningBatch())
	for _, node := range nodes {
		z.edit().Review(node)
		z.dirty = true
	}
	return err
}

// rollKeys takes every rollover step that is safe. A small zone goes through
// each in one transaction; a large one stops where its sweep has more to do.
func (z *Zone) rollKeys(parent []zone.RRset) error {
	for swept := false; ; swept = z.Sweep.Running {
		if err := z.followKeyring(); err != nil {
			return err
		}
		if !swept {
			if err := z.sweep(z.SigningBatch()); err != nil {
				return err
			}
		}
		if err := z.Sign(); err != nil || z.Signing == nil {
			return err
		}
		step, err := z.Keyring.Advance(z.Signing.Settings, dnssec.Facts{
			Origin: z.Name(), Now: z.ch.Now, Whole: !z.Sweep.Running, Version: z.Version, Confirmed: z.Confirmed,
			DNSKEYTTL: z.DNSKEYTTL.Longest(z.ch.Now), MaxTTL: z.MaxTTL.Longest(z.ch.Now), Parent: parent,
		}, z.makeKey)
		if err != nil || step == "" {
			return err
		}
		z.ch.Audit("dnssec", z.Name(), step, "")
		z.ch.Event("dnssec", z.Name(), step)
	}
}

// DetachedPolicy gives the zone's signing policy with its ZSKs opened, for signing outside any transaction.
func (z *Zone) DetachedPolicy() (policy dnssec.Policy, err error) {
	policy, signers := z.policy(), map[string]crypto.Signer{}
	for _, key := range policy.Keys {
		if key.Role == dnssec.ZSK && key.Signing {
			if signers[key.Private], err = z.openKey(key); err != nil {
				return policy, err
			}
		}
	}
	policy.Open = func(key dnssec.Key) (crypto.Signer, error) { return signers[key.Private], nil }
	return policy, nil
}
