package store

import (
	"database/sql"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

// Tree is one zone's nodes. It is the dnssec.Storage of that zone.
type Tree struct {
	tx   *Tx
	zone int64
}

// Tree gives a zone's nodes.
func (tx *Tx) Tree(zoneID int64) Tree { return Tree{tx, zoneID} }

const selectNodes = "SELECT refresh, expires, data FROM nodes WHERE zone = ? "

func scanNode(rows *sql.Rows) (*dnssec.Node, error) {
	var refresh, expires sql.NullInt64
	var data []byte
	if err := rows.Scan(&refresh, &expires, &data); err != nil {
		return nil, err
	}
	node, err := decodeNode(data)
	if err != nil {
		return nil, err
	}
	node.Refresh, node.Expires = refresh.Int64, expires.Int64
	return node, nil
}

// Nodes gives those of the named nodes that exist.
func (t Tree) Nodes(names []zone.Name) ([]*dnssec.Node, error) {
	hashes := make([][]byte, len(names))
	for i, name := range names {
		hashes[i] = []byte(dnssec.Hash(name))
	}
	return collectIn(t.tx, selectNodes+"AND hash IN", scanNode, hashes, t.zone)
}

// Node gives one node. It has no sets if the name does not exist.
func (t Tree) Node(name zone.Name) (*dnssec.Node, error) {
	nodes, err := t.Nodes([]zone.Name{name})
	if err != nil || len(nodes) == 0 {
		return &dnssec.Node{Name: name}, err
	}
	return nodes[0], nil
}

// Before implements dnssec.Storage.
func (t Tree) Before(chain dnssec.Denial, key string) (*dnssec.Node, error) {
	links, column := "AND nsec3 = 1 ", "hash"
	if chain == dnssec.NSEC {
		links, column, key = "AND nsec IS NOT NULL ", "nsec", nsecPrefix+key
	}
	last := "ORDER BY " + column + " DESC LIMIT 1"
	node, err := first(t.tx, selectNodes+links+"AND "+column+" < ? "+last, scanNode, t.zone, []byte(key))
	if err != nil || node != nil {
		return node, err
	}
	return first(t.tx, selectNodes+links+last, scanNode, t.zone)
}

// nsecPrefix keeps the root's sort key, which is empty, from being stored as NULL.
const nsecPrefix = "."

// Below implements dnssec.Storage. Nodes are kept in the order of their hashes,
// so this reads the whole zone; only a zone cut above existing names needs it.
func (t Tree) Below(names []zone.Name) ([]*dnssec.Node, error) {
	tops := map[zone.Name]bool{}
	for _, name := range names {
		tops[name] = true
	}
	var below []*dnssec.Node
	err := t.Each(func(node *dnssec.Node) error {
		for name := node.Name; name != zone.Root; {
			if name = name.Parent(); tops[name] {
				below = append(below, node)
				break
			}
		}
		return nil
	})
	return below, err
}

// Each calls visit for every node, in no particular order. visit must not use the transaction.
func (t Tree) Each(visit func(*dnssec.Node) error) error {
	return t.tx.each(selectNodes, func(rows *sql.Rows) error {
		node, err := scanNode(rows)
		if err != nil {
			return err
		}
		return visit(node)
	}, t.zone)
}

// EachPacked calls visit with every RRset in packed form, which is valid only during the call.
func (t Tree) EachPacked(visit func([]byte) error) error {
	var data sql.RawBytes
	return t.tx.each("SELECT data FROM nodes WHERE zone = ? ORDER BY hash", func(rows *sql.Rows) error {
		if err := rows.Scan(&data); err != nil {
			return err
		}
		return eachPackedSet(data, visit)
	}, t.zone)
}

// After gives up to limit nodes, in order of hash, that come after one hash.
func (t Tree) After(hash []byte, limit int) ([]*dnssec.Node, error) {
	return collect(t.tx, selectNodes+"AND hash > ? ORDER BY hash LIMIT ?", scanNode, t.zone, append([]byte{0}[:max(0, 1-len(hash))], hash...), limit)
}

// Stale gives up to limit nodes with a signature that is due at now, the oldest first.
func (t Tree) Stale(now time.Time, limit int) ([]*dnssec.Node, error) {
	return collect(t.tx, selectNodes+"AND refresh <= ? ORDER BY refresh LIMIT ?", scanNode, t.zone, now.Unix(), limit)
}

// Declared gives the nodes that hold anything but identities' records.
func (t Tree) Declared() ([]*dnssec.Node, error) {
	return collect(t.tx, selectNodes+"AND sources > 1", scanNode, t.zone)
}

// NextRefresh gives the moment at which the first signature comes due.
func (t Tree) NextRefresh() (Moment, error) {
	refresh, err := first(t.tx, "SELECT MIN(refresh) FROM nodes WHERE zone = ? AND refresh IS NOT NULL", scanValue[sql.NullInt64], t.zone)
	return Moment{time.Unix(refresh.Int64, 0).UTC(), refresh.Valid}, err
}

// FirstExpiry gives a moment before which no signature runs out. Each lasts at
// least margin past its refresh time, so the nodes that come due first decide it.
func (t Tree) FirstExpiry(margin time.Duration) (Moment, error) {
	const sample = 1000
	var earliest, lastRefresh int64
	count := 0
	err := t.tx.each("SELECT refresh, expires FROM nodes WHERE zone = ? AND refresh IS NOT NULL ORDER BY refresh LIMIT ?", func(rows *sql.Rows) error {
		var expires int64
		err := rows.Scan(&lastRefresh, &expires)
		if count++; count == 1 || expires < earliest {
			earliest = expires
		}
		return err
	}, t.zone, sample)
	if count == sample {
		earliest = min(earliest, lastRefresh+int64(margin.Seconds()))
	}
	return Moment{time.Unix(earliest, 0).UTC(), count > 0}, err
}

// Put stores the nodes that exist, and deletes the others.
func (t Tree) Put(nodes []*dnssec.Node) error {
	type row struct {
		hash string
		node *dnssec.Node
	}
	rows := make([]row, 0, len(nodes))
	for _, node := range nodes {
		hash := dnssec.Hash(node.Name)
		if node.Exists() {
			rows = append(rows, row{hash, node})
		} else if err := t.tx.exec("DELETE FROM nodes WHERE zone = ? AND hash = ?", t.zone, []byte(hash)); err != nil {
			return err
		}
	}
	slices.SortFunc(rows, func(a, b row) int { return strings.Compare(a.hash, b.hash) }) // inserts in key order touch fewer pages
	return insertAll(t.tx, "INSERT INTO nodes (zone, hash, nsec, nsec3, sources, refresh, expires, data)",
		`ON CONFLICT (zone, hash) DO UPDATE SET nsec = excluded.nsec, nsec3 = excluded.nsec3, sources = excluded.sources,
		refresh = excluded.refresh, expires = excluded.expires, data = excluded.data`,
		rows, func(args []any, r row) ([]any, error) {
			var nsec, refresh, expires any // NULL unless set
			if len(r.node.NSEC.Data) > 0 {
				nsec = []byte(nsecPrefix + r.node.Name.SortKey())
			}
			if r.node.Refresh != 0 {
				refresh, expires = r.node.Refresh, r.node.Expires
			}
			return append(args, t.zone, []byte(r.hash), nsec, bit(len(r.node.NSEC3.Data) > 0), int64(sourcesOf(r.node)), refresh, expires, encodeNode(r.node)), nil
		})
}
