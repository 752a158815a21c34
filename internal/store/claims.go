package store

import (
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Claims says which of some names and keys the state already has for something.
type Claims struct {
	// Revoked and Live give the identity of each such key.
	Revoked, Live map[Fingerprint]zone.Name
	// Names says why a name cannot take a new identity, where that is not an identity of that name.
	Names map[zone.Name]string
}

// Claims looks up names, which are to go in one zone, and the key that each is to have.
func (tx *Tx) Claims(zoneID int64, names []zone.Name, keys []Fingerprint) (claims Claims, err error) {
	claims = Claims{Live: map[Fingerprint]zone.Name{}, Names: map[zone.Name]string{}}
	if claims.Revoked, err = tx.RevokedKeys(keys...); err != nil {
		return claims, err
	}
	live, err := tx.LiveKeys(keys...)
	if err != nil {
		return claims, err
	}
	for _, use := range live {
		claims.Live[use.Key] = use.Name
	}
	holders, err := tx.LabelHolders(names...)
	if err != nil {
		return claims, err
	}
	for name, holder := range holders {
		claims.Names[name] = "the name is a label of " + holder.Bare()
	}
	keyAt := make(map[zone.Name]Fingerprint, len(names))
	for i := range min(len(names), len(keys)) {
		keyAt[names[i]] = keys[i]
	}
	nodes, err := tx.Tree(zoneID).declaredAmong(names)
	for _, node := range nodes {
		if len(node.Set(dns.TypeCNAME).Data)+len(node.Set(dns.TypeNS).Data) > 0 {
			claims.Names[node.Name] = "the zone has a CNAME or a delegation at this name"
		}
		if written, _ := Share(node, FromBase); hasOtherKey(written, keyAt[node.Name]) {
			claims.Names[node.Name] = "the zone's file has another key at this name"
		}
	}
	return claims, err
}

func hasOtherKey(sets []zone.RRset, key Fingerprint) bool {
	for _, set := range sets {
		for i := 0; key != "" && set.Type == dns.TypeTXT && i < len(set.Data); i++ {
			if record, err := records.ParseSAIP(zone.JoinTXT(set.Data[i])); err == nil && FingerprintOf(record.Key) != key {
				return true
			}
		}
	}
	return false
}

// declaredAmong gives at least those of the named nodes that Declared gives, by the cheaper way.
func (t Tree) declaredAmong(names []zone.Name) ([]*dnssec.Node, error) {
	few := len(names)/4 + 1
	nodes, err := collect(t.tx, selectNodes+"AND sources > 1 LIMIT ?", scanNode, t.zone, few)
	if err != nil || len(nodes) < few {
		return nodes, err
	}
	return t.Nodes(names)
}
