package dnssec_test

import (
	"crypto"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

var (
	epoch = time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)
	apex  = nameOf("example.com")
)

func nameOf(text string) zone.Name {
	name, err := zone.ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

func setsOf(t *testing.T, owner zone.Name, lines ...string) []zone.RRset {
	t.Helper()
	var records []zone.Record
	for _, line := range lines {
		rr, err := dns.NewRR(owner.String() + " 300 " + line)
		if err != nil {
			t.Fatal(err)
		}
		set, err := zone.FromRR(rr)
		if err != nil {
			t.Fatal(err)
		}
		records = append(records, set.Records()...)
	}
	return zone.Group(records)
}

// memory is a zone in a map, with keys.
type memory struct {
	t        *testing.T
	nodes    map[zone.Name]*dnssec.Node
	ring     dnssec.Keyring
	settings dnssec.Settings
	signers  map[string]crypto.Signer
	now      time.Time
	lookups  int
	zonemd   bool
}

func newMemory(t *testing.T, algorithm dnssec.Algorithm, denial dnssec.Denial) *memory {
	m := &memory{t: t, nodes: map[zone.Name]*dnssec.Node{}, signers: map[string]crypto.Signer{}, now: epoch}
	m.settings = dnssec.Settings{Algorithm: algorithm, Denial: denial, DNSKEYTTL: 300}
	if err := m.ring.Start(m.settings, nil, m.makeKey, m.now); err != nil {
		t.Fatal(err)
	}
	m.commit(func(*dnssec.Editor) {})
	return m
}

func (m *memory) makeKey(role dnssec.Role, algorithm dnssec.Algorithm) (dnssec.Key, error) {
	signer, err := algorithm.Generate()
	if err != nil {
		return dnssec.Key{}, err
	}
	name := fmt.Sprint(len(m.signers))
	m.signers[name] = signer
	return dnssec.NewKey(role, algorithm, signer.Public(), name)
}

func (m *memory) Nodes(names []zone.Name) (found []*dnssec.Node, _ error) {
	for _, name := range names {
		if m.lookups++; m.nodes[name] != nil {
			found = append(found, m.nodes[name])
		}
	}
	return found, nil
}

func (m *memory) Before(chain dnssec.Denial, key string) (*dnssec.Node, error) {
	m.lookups++
	links := map[string]*dnssec.Node{}
	for name, node := range m.nodes {
		if chain == dnssec.NSEC && len(node.NSEC.Data) > 0 {
			links[name.SortKey()] = node
		} else if chain == dnssec.NSEC3 && len(node.NSEC3.Data) > 0 {
			links[dnssec.Hash(name)] = node
		}
	}
	keys := slices.Sorted(maps.Keys(links))
	if len(keys) == 0 {
		return nil, nil
	}
	at, _ := slices.BinarySearch(keys, key)
	return links[keys[(at+len(keys)-1)%len(keys)]], nil
}

func (m *memory) Below(tops []zone.Name) (found []*dnssec.Node, _ error) {
	for name, node := range m.nodes {
		if slices.ContainsFunc(tops, func(top zone.Name) bool { return name != top && name.Within(top) }) {
			found = append(found, node)
		}
	}
	return found, nil
}

func (m *memory) policy() dnssec.Policy {
	return dnssec.Policy{
		Keys: m.ring.Keys, Chains: m.ring.Chains(), Now: m.now, ZONEMD: m.zonemd,
		Open:     func(key dnssec.Key) (crypto.Signer, error) { return m.signers[key.Private], nil },
		Lifetime: func(zone.RRset) time.Duration { return 14 * 24 * time.Hour },
	}
}

func (m *memory) put(editor *dnssec.Editor, name zone.Name, sets []zone.RRset) {
	if err := editor.Put(name, sets, nil); err != nil {
		m.t.Fatal(err)
	}
}

// commit publishes the keyring with the edits, and checks that the changeset leads from the old zone to the new.
func (m *memory) commit(edit func(*dnssec.Editor)) zone.Changeset {
	m.t.Helper()
	before, editor := m.packed(), dnssec.NewEditor(apex, m)
	sets := append(setsOf(m.t, apex, "SOA ns.example.net. h.example.net. 1 1 1 1 60", "NS ns.example.net."), m.ring.ApexSets(apex, m.settings)...)
	if m.zonemd {
		sets = append(sets, dnssec.BlankZONEMD(apex, 60))
	}
	m.put(editor, apex, sets)
	edit(editor)
	version, err := editor.Commit(m.t.Context(), m.policy(), nil)
	if err != nil {
		m.t.Fatal(err)
	}
	for _, node := range version.Nodes {
		if m.nodes[node.Name] = node; !node.Exists() {
			delete(m.nodes, node.Name)
		}
	}
	change := version.Changeset
	if changed := len(change.Added)+len(change.Removed) > 0; changed != zone.SerialBefore(change.From, change.To) {
		m.t.Fatalf("the serial went from %d to %d, and changed is %v", change.From, change.To, changed)
	}
	for _, set := range change.Removed {
		delete(before, string(set.AppendPacked(nil)))
	}
	for _, set := range change.Added {
		before[string(set.AppendPacked(nil))] = true
	}
	if !maps.Equal(before, m.packed()) {
		m.t.Fatal("the changeset does not lead to the stored zone")
	}
	return change
}

func (m *memory) sets() (all []zone.RRset) {
	for _, node := range m.nodes {
		all = append(all, node.All()...)
	}
	return all
}

func (m *memory) packed() map[string]bool {
	packed := map[string]bool{}
	for _, set := range m.sets() {
		packed[string(set.AppendPacked(nil))] = true
	}
	return packed
}

func (m *memory) reviewAll(editor *dnssec.Editor) {
	for _, node := range m.nodes {
		editor.Review(node)
	}
}

func (m *memory) randomEdits(random *rand.Rand) func(*dnssec.Editor) {
	labels := []string{"a", "b", "*", `\000`, "Z", "_x"}
	contents := [][]string{
		nil, nil, nil, {"A 192.0.2.1"}, {"TXT a", "TXT b", "MX 1 Mail.example.net."}, {"CNAME example.net."}, {`TYPE65280 \# 1 00`},
		{"NS ns.example.net."}, {"NS ns.example.net.", "A 192.0.2.2", "DS 1 13 2 " + strings.Repeat("00", 32)}, {"DNAME example.net."},
	}
	return func(editor *dnssec.Editor) {
		for range 1 + random.IntN(6) {
			name := "example.com"
			for range 1 + random.IntN(3) {
				name = labels[random.IntN(len(labels))] + "." + name
			}
			m.put(editor, nameOf(name), setsOf(m.t, nameOf(name), contents[random.IntN(len(contents))]...))
		}
	}
}

func TestEveryVersionOfARandomlyEditedZoneValidates(t *testing.T) {
	for _, denial := range []dnssec.Denial{dnssec.NSEC, dnssec.NSEC3} {
		t.Run(string(denial), func(t *testing.T) {
			t.Parallel()
			m, random := newMemory(t, dnssec.Ed25519, denial), rand.New(rand.NewPCG(1, 2))
			for step := range 250 {
				m.commit(m.randomEdits(random))
				for _, flaw := range dnssec.Verify(apex, m.sets(), m.now) {
					t.Fatalf("step %d: %v", step, flaw)
				}
				if change := m.commit(m.reviewAll); len(change.Added)+len(change.Removed) > 0 {
					t.Fatalf("step %d left work that a full review found: %v", step, change)
				}
			}
		})
	}
}

func TestAChainIsReplacedInBatchesWhileTheZoneChanges(t *testing.T) {
	t.Parallel()
	m, random := newMemory(t, dnssec.Ed25519, dnssec.NSEC), rand.New(rand.NewPCG(3, 4))
	for range 30 {
		m.commit(m.randomEdits(random))
	}
	for _, m.settings.Denial = range []dnssec.Denial{dnssec.NSEC3, dnssec.NSEC, dnssec.NSEC3} {
		for {
			step, err := m.ring.Advance(m.settings, dnssec.Facts{Now: m.now, Whole: true}, m.makeKey)
			if err != nil {
				t.Fatal(err)
			}
			if step == "" {
				break
			}
			for batch := range slices.Chunk(slices.Sorted(maps.Keys(m.nodes)), 7) {
				m.commit(func(editor *dnssec.Editor) {
					nodes, _ := m.Nodes(batch)
					for _, node := range nodes {
						editor.Review(node)
					}
				})
				m.commit(m.randomEdits(random))
				if at := slices.IndexFunc(dnssec.Verify(apex, m.sets(), m.now), dnssec.Flaw.Breaks); at >= 0 {
					t.Fatalf("%s: %v", step, dnssec.Verify(apex, m.sets(), m.now)[at])
				}
			}
		}
		if flaws := dnssec.Verify(apex, m.sets(), m.now); len(flaws) > 0 || m.ring.Denial != m.settings.Denial {
			t.Fatalf("the zone answers with %s: %v", m.ring.Denial, flaws)
		}
	}
}

func TestAChangeCostsItsOwnSize(t *testing.T) {
	t.Parallel()
	m := newMemory(t, dnssec.ECDSAP256SHA256, dnssec.NSEC3)
	m.commit(func(editor *dnssec.Editor) {
		for i := range 2000 {
			name := nameOf(fmt.Sprintf("agent-%d._saip.example.com", i))
			m.put(editor, name, setsOf(t, name, "TXT key"))
		}
	})
	expiries := map[int64]bool{}
	for _, node := range m.nodes {
		expiries[node.Expires] = true
	}
	if len(expiries) < 10 {
		t.Errorf("all signatures expire at one of %d times", len(expiries))
	}
	m.lookups = 0
	change := m.commit(func(editor *dnssec.Editor) { m.put(editor, nameOf("agent-7._saip.example.com"), nil) })
	// The SOA and one neighbour are signed anew; the name's TXT and NSEC3 go.
	if len(change.Added) != 2 || len(change.Removed) != 4 || m.lookups > 5 {
		t.Fatalf("%d sets added, %d removed, %d look-ups", len(change.Added), len(change.Removed), m.lookups)
	}
}

func TestAKeyThatCannotSignStopsTheChange(t *testing.T) {
	m := newMemory(t, dnssec.ECDSAP256SHA256, dnssec.NSEC3)
	m.signers["1"], _ = dnssec.ECDSAP256SHA256.Generate()
	editor := dnssec.NewEditor(apex, m)
	m.put(editor, nameOf("a.example.com"), setsOf(t, nameOf("a.example.com"), "A 192.0.2.1"))
	if _, err := editor.Commit(t.Context(), m.policy(), nil); err == nil || !strings.Contains(err.Error(), "does not match the published key") {
		t.Fatalf("got %v", err)
	}
	if flaws := dnssec.Verify(apex, m.sets(), m.now); len(flaws) > 0 {
		t.Fatalf("the stored version was touched: %v", flaws)
	}
}
