package authserver

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func TestTreeAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	randomKey := func() string {
		// Keys share long runs, and some are prefixes of others.
		n := random.IntN(5000)
		return fmt.Sprintf("%080d%s%d", n%7, strings.Repeat("\x00", n%11), n)[:80+n%11+min(n%5, 1)*len(fmt.Sprint(n))]
	}
	model := map[string]string{}
	var root *page
	for round := range 100 {
		batch := map[string][]byte{}
		for range 1 + random.IntN(1<<random.IntN(13)) {
			var value []byte
			if growing := round/25%2 == 0; growing && random.IntN(4) > 0 {
				value = bytes.Repeat([]byte{byte(round)}, 1+random.IntN(300))
				if random.IntN(500) == 0 {
					value = make([]byte, 70000)
				}
			}
			batch[randomKey()] = value
		}
		old, oldModel := root, maps.Clone(model)
		var edits []entry
		for _, key := range slices.Sorted(maps.Keys(batch)) {
			edits = append(edits, entry{key: []byte(key), value: batch[key]})
			if model[key] = string(batch[key]); batch[key] == nil {
				delete(model, key)
			}
		}
		root = root.edited(edits)
		if !maps.Equal(contents(root), model) || !maps.Equal(contents(old), oldModel) {
			t.Fatalf("round %d: the new or the old version is wrong", round)
		}
		keys := slices.Concat([]string{""}, slices.Sorted(maps.Keys(model)), []string{""})
		for range 100 {
			probe, next := randomKey(), ""
			rank, _ := slices.BinarySearch(keys[1:len(keys)-1], probe+"\x00")
			if leaf, i := root.after([]byte(probe)); leaf != nil {
				next = string(leaf.key(i))
			}
			if string(root.floor([]byte(probe)).key) != keys[rank] || next != keys[rank+1] {
				t.Fatalf("round %d: wrong neighbours of %s", round, probe)
			}
		}
	}
}

func contents(root *page) map[string]string {
	all := map[string]string{}
	_ = root.walk(func(e entry) error {
		all[string(e.key)] = string(e.value)
		return nil
	})
	return all
}

func TestBuilderTakesAnyOrder(t *testing.T) {
	sets := fleet(t, 2000)
	ordered := build(t, origin, sets)
	rand.New(rand.NewPCG(3, 4)).Shuffle(len(sets), func(i, j int) { sets[i], sets[j] = sets[j], sets[i] })
	total := 0
	for i, tree := range build(t, origin, sets).trees {
		if total += len(contents(tree)); !maps.Equal(contents(tree), contents(ordered.trees[i])) {
			t.Errorf("tree %d differs", i)
		}
	}
	if total != len(sets) {
		t.Errorf("%d of %d RRsets are there", total, len(sets))
	}
}

func TestBuilderNamesTheCause(t *testing.T) {
	good := parseSets(t, origin, apex)
	for cause, sets := range map[string][]zone.RRset{
		"no SOA":                          good[1:],
		"example.test. NS is given twice": append(good[:3:3], good[1]),
		"other.test. is outside":          parseSets(t, origin, "other.test. A 192.0.2.1"),
		"extra SOA":                       parseSets(t, origin, "sub SOA ns admin 1 1 1 1 1"),
		"no records":                      {{Name: origin, Type: dns.TypeA}},
		"data is malformed":               {{Name: origin, Type: dns.TypeMX, Data: [][]byte{{0}}}},
		"lower case":                      {{Name: "\x01A" + origin, Type: dns.TypeA, Data: [][]byte{{1, 2, 3, 4}}}},
	} {
		builder := NewBuilder(origin)
		var err error
		for i := 0; i < len(sets) && err == nil; i++ {
			err = builder.Add(sets[i])
		}
		if err == nil {
			_, err = builder.Zone()
		}
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestARefusedChangeChangesNothing(t *testing.T) {
	s := newServer(t, Config{}, apex)
	before := s.current(origin)
	for cause, spoil := range map[string]func(*zone.Changeset){
		"starts at serial 7": func(c *zone.Changeset) { c.From = 7 },
		"its SOA says 2":     func(c *zone.Changeset) { c.To = 3 },
		"no SOA":             func(c *zone.Changeset) { c.Added = c.Added[:1] },
		"given twice":        func(c *zone.Changeset) { c.Added = append(c.Added, c.Added[0]) },
		"outside":            func(c *zone.Changeset) { c.Added[0].Name = zone.Root },
		"not served":         func(c *zone.Changeset) { c.Origin = zone.Root },
	} {
		change := nextChange(s, nil, parseSets(t, origin, "new A 192.0.2.1"))
		spoil(&change)
		if err := s.Apply(change); err == nil || !strings.Contains(err.Error(), cause) || s.current(origin) != before {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestReadersSeeWholeChanges(t *testing.T) {
	version := func(i int) []zone.RRset {
		return parseSets(t, origin, fmt.Sprintf("link CNAME v%d\nv%[1]d A 192.0.2.1", i))
	}
	s := newServer(t, Config{}, apex)
	must(t, s.Apply(nextChange(s, nil, version(0))))
	var writer sync.WaitGroup
	defer writer.Wait()
	const changes = 2000
	writer.Go(func() {
		for i := range changes {
			if err := s.Apply(nextChange(s, version(i), version(i+1))); err != nil {
				t.Error(err)
			}
		}
	})
	for serial := uint32(0); serial < changes && !t.Failed(); serial, _ = s.Serial(origin) {
		if reply := ask(t, s, query("link.example.test.", dns.TypeA)); len(reply.Answer) != 2 {
			t.Fatal(summary(reply))
		}
	}
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestMemoryFollowsTheData(t *testing.T) {
	sets := fleet(t, 10000)
	s, packed := New(Config{}), 0
	for _, set := range sets {
		packed += len(set.AppendPacked(nil))
	}
	empty := liveHeap()
	s.SetZone(build(t, origin, sets))
	rest, random := sets[fleetApexSets:], rand.New(rand.NewPCG(5, 6))
	for round := range 4 {
		random.Shuffle(len(rest), func(i, j int) { rest[i], rest[j] = rest[j], rest[i] })
		for batch := range slices.Chunk(rest, 2000) {
			if must(t, s.Apply(nextChange(s, batch, batch))); round == 1 {
				must(t, s.Apply(nextChange(s, batch, nil)))
				must(t, s.Apply(nextChange(s, nil, batch)))
			}
		}
		if used := liveHeap() - empty; used > packed*5/4 {
			t.Fatalf("round %d: %d bytes hold %d of data", round, used, packed)
		}
	}
	must(t, s.Apply(nextChange(s, rest[100:], nil)))
	if used := liveHeap() - empty; used > packed/20 {
		t.Errorf("%d bytes stay in use after nearly all is removed", used)
	}
	runtime.KeepAlive(s)
	runtime.KeepAlive(sets)
}

func FuzzAddPacked(f *testing.F) {
	for _, set := range append(parseSets(f, origin, testZone), fleet(f, 1)...) {
		f.Add(set.AppendPacked(nil))
	}
	s, soa := New(Config{}), parseSets(f, origin, apex)[0]
	f.Fuzz(func(t *testing.T, packed []byte) {
		builder := NewBuilder(origin)
		must(t, builder.Add(soa))
		if builder.AddPacked(packed) != nil {
			return
		}
		set, _, err := zone.Unpack(packed)
		must(t, err)
		if z, err := builder.Zone(); err == nil {
			s.SetZone(z)
			for _, qtype := range []uint16{set.Type, dns.TypeA} {
				(&responder{server: s}).respond(pack(t, query(set.Name.String(), qtype).SetEdns0(1232, true)), nil, loopback, 0)
			}
		}
		if s.Stats().Panics > 0 {
			t.Fatal("an accepted RRset caused a panic")
		}
	})
}
