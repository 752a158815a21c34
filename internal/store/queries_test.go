package store

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

func addZone(tx *Tx, z *Zone) *Zone {
	check(tx.DeclareZone(z))
	check(tx.PutZone(z))
	return z
}

func testZones(t *testing.T, fresh func() Place) {
	s := open(t, fresh())
	served := &Zone{Config: config.Zone{Name: name("b.example")}, Version: 2, Due: At(epoch)}
	hosted := &Zone{Config: config.Zone{Name: name("a.example"), Provider: &config.Provider{Type: config.Cloudflare}}}
	var between int64
	write(t, s, func(tx *Tx) {
		addZone(tx, served)
		between = must(tx.stamp())
	})
	write(t, s, func(tx *Tx) {
		addZone(tx, hosted)
		ids := func(zones []*Zone, err error) []int64 {
			return pluck(must(zones, err), func(z *Zone) int64 { return z.ID })
		}
		equal(t, ids(tx.Zones()), []int64{hosted.ID, served.ID})
		equal(t, ids(tx.HostedZones()), []int64{hosted.ID})
		equal(t, ids(tx.ZonesChanged(between)), []int64{hosted.ID})
		equal(t, ids(tx.ZonesUnconfirmed()), []int64{served.ID})
		equal(t, must(tx.ServedNames()), []zone.Name{served.Name()})
		for _, urgent := range []bool{false, true} {
			equal(t, ids(tx.ZonesRevoking()), nil)
			check(tx.PutPending([]Pending{{Zone: served.ID, Name: served.Name(), Type: dns.TypeTXT, Urgent: urgent}}))
		}
		equal(t, ids(tx.ZonesRevoking()), []int64{served.ID})
		equal(t, ids(tx.ZonesDue(epoch)), []int64{served.ID})
		equal(t, ids(tx.ZonesDue(epoch.Add(-time.Millisecond))), nil)
		equal(t, must(tx.Zone(served.Name())), served)
		equal(t, must(tx.NextDueAfter(time.Time{})), At(epoch))
		check(tx.Tree(served.ID).Put([]*dnssec.Node{textNode(1)}))
		check(tx.DeleteZone(served.ID))
		equal(t, must(tx.ZoneByID(served.ID)), nil)
		equal(t, len(must(tx.Tree(served.ID).After(nil, 1))), 0)
		equal(t, must(tx.NextDueAfter(time.Time{})).Set, false)
	})
}

func textSet(owner zone.Name, value string) zone.RRset {
	return zone.RRset{Name: owner, Type: dns.TypeTXT, TTL: 60, Data: [][]byte{zone.PackTXT(value)}}
}

func textNode(i int) *dnssec.Node {
	owner := numbered(i)
	return &dnssec.Node{
		Name: owner, Sets: []zone.RRset{textSet(owner, "v")}, Note: []byte{byte(FromIdentity)}, Refresh: int64(1000 + i), Expires: int64(5000 - i),
		NSEC:  zone.RRset{Name: owner, Type: dns.TypeNSEC, Data: [][]byte{{0}}},
		NSEC3: zone.RRset{Name: owner, Type: dns.TypeNSEC3, Data: [][]byte{{0}}},
	}
}

func testNodes(t *testing.T, fresh func() Place) {
	const count = 2*chunk + 3
	var nodes []*dnssec.Node
	for i := range count {
		nodes = append(nodes, textNode(i))
	}
	nodes[7].Note, nodes[7].Sets = []byte{byte(FromBase)}, []zone.RRset{{Name: numbered(7), Type: dns.TypeCNAME, Data: [][]byte{{0}}}}
	names := func(nodes []*dnssec.Node, err error) []zone.Name {
		return pluck(must(nodes, err), func(node *dnssec.Node) zone.Name { return node.Name })
	}
	byHash := names(nodes, nil)
	slices.SortFunc(byHash, func(a, b zone.Name) int { return strings.Compare(dnssec.Hash(a), dnssec.Hash(b)) })
	write(t, open(t, fresh()), func(tx *Tx) {
		tree := tx.Tree(1)
		check(tx.Tree(2).Put([]*dnssec.Node{textNode(999)}))
		check(tree.Put(nodes))
		check(tree.Put(nodes))
		equal(t, len(must(tree.Nodes(byHash))), count)
		equal(t, must(tree.Node(numbered(3))).Sets[0].Data, nodes[3].Sets[0].Data)
		equal(t, names(tree.After(nil, 1000)), byHash)
		equal(t, names(tree.After([]byte(dnssec.Hash(byHash[4])), 2)), byHash[5:7])
		equal(t, must(tree.Before(dnssec.NSEC3, dnssec.Hash(byHash[4]))).Name, byHash[3])
		equal(t, must(tree.Before(dnssec.NSEC3, dnssec.Hash(byHash[0]))).Name, byHash[count-1])
		equal(t, must(tree.Before(dnssec.NSEC, numbered(4).SortKey())).Name, numbered(3))
		equal(t, must(tree.Before(dnssec.NSEC, numbered(0).SortKey())).Name, numbered(count-1))
		equal(t, len(must(tree.Below([]zone.Name{name("example.com")}))), count)
		equal(t, names(tree.Stale(time.Unix(1001, 0), 10)), []zone.Name{numbered(0), numbered(1)})
		equal(t, names(tree.Declared()), []zone.Name{numbered(7)})
		equal(t, must(tree.NextRefresh()).At.Unix(), 1000)
		equal(t, must(tree.FirstExpiry(time.Hour)).At.Unix(), 5000-count+1)
		equal(t, must(tx.Tree(3).NextRefresh()).Set, false)
		packed := 0
		check(tree.EachPacked(func([]byte) error { packed++; return nil }))
		equal(t, packed, 3*count)
		for _, asked := range [][]zone.Name{byHash, {numbered(7)}} {
			claims := must(tx.Claims(1, asked, nil))
			equal(t, len(claims.Names) == 1 && claims.Names[numbered(7)] != "", true)
		}
		check(tree.Put([]*dnssec.Node{{Name: numbered(3)}}))
		equal(t, must(tree.Node(numbered(3))).Exists(), false)
	})
}

func testIdentities(t *testing.T, fresh func() Place) {
	// In byte order. A language's collation would skip the punctuation.
	all := []zone.Name{name("a-z.x"), name("a._saip.x"), name("a0.x"), name("a_b.x"), name("b.x")}
	ids := []*Identity{
		{Name: all[0], Zone: 1, Due: At(epoch)}, {Name: all[1], Zone: 1, Enrolled: true, Due: At(epoch.Add(time.Hour))},
		{Name: all[2], Zone: 2, Deliver: At(epoch.Add(-time.Hour))}, {Name: all[3], Zone: 1, Enrolled: true}, {Name: all[4], Zone: 1, Enrolled: true},
	}
	names := func(ids []*Identity, err error) []zone.Name {
		return pluck(must(ids, err), func(id *Identity) zone.Name { return id.Name })
	}
	write(t, open(t, fresh()), func(tx *Tx) {
		check(tx.PutIdentities(ids))
		check(tx.PutIdentities(ids))
		equal(t, names(tx.IdentitiesAfter("", "", 10)), all)
		equal(t, names(tx.IdentitiesAfter("a", "", 2)), all[:2])
		equal(t, names(tx.IdentitiesAfter("a", all[1].Bare(), 10)), all[2:4])
		equal(t, names(tx.IdentitiesAfter("a", "a0.x", 10)), all[3:4])
		for _, typed := range []string{"a\x00", "a\xff"} { // PostgreSQL's text can hold neither
			equal(t, must(tx.IdentitiesAfter(typed, "", 10)), nil)
			equal(t, must(tx.IdentitiesAfter("a", typed+"\xff", 10)) == nil, typed != "a\x00")
			equal(t, must(tx.Token(typed)), nil)
		}
		equal(t, names(tx.Identities(all[4], all[4], numbered(1))), all[4:])
		equal(t, names(tx.DeclaredIdentities()), []zone.Name{all[0], all[2]})
		equal(t, names(tx.BusyEnrolled()), all[1:2])
		equal(t, must(tx.StepsDue(epoch)), []Due{{all[0], 1}})
		equal(t, must(tx.DeliveriesDue(epoch)), []Due{{all[2], 2}})
		equal(t, must(tx.NextDueAfter(time.Time{})), At(epoch.Add(-time.Hour)))
		equal(t, must(tx.NamesIn(2)), all[2:3])
		var found []string
		check(tx.EachName("a._", func(text string) { found = append(found, text) }))
		equal(t, found, []string{"a._saip.x"})
		check(tx.DeleteIdentity(all[0]))
		equal(t, []bool{must(tx.HasIdentity(all[0])), must(tx.HasIdentity(all[1]))}, []bool{false, true})
		check(tx.HoldLabel(numbered(1), all[0]))
		check(tx.HoldLabel(numbered(1), all[1]))
		check(tx.ReleaseLabel(numbered(1), all[0]))
		equal(t, must(tx.LabelHolders(numbered(1), numbered(2))), map[zone.Name]zone.Name{numbered(1): all[1]})
		check(tx.ReleaseLabel(numbered(1), all[1]))
		equal(t, len(must(tx.LabelHolders(numbered(1)))), 0)
	})
}

func keyAt(i int) KeyUse {
	return KeyUse{Key: FingerprintOf(records.PublicKey{Bytes: []byte{byte(i)}}), Name: numbered(i)}
}

func testKeys(t *testing.T, fresh func() Place) {
	one, two := keyAt(1), keyAt(2)
	write(t, open(t, fresh()), func(tx *Tx) {
		check(tx.AddLiveKeys([]KeyUse{one, two, one}))
		check(tx.DropLiveKey(two))
		equal(t, must(tx.LiveKeys(one.Key, two.Key)), []KeyUse{one})
		equal(t, must(tx.HasRevokedKeys()), false)
		check(tx.AddRevokedKeys([]KeyUse{two}))
		check(tx.AddRevokedKeys([]KeyUse{{Key: two.Key, Name: one.Name}}))
		equal(t, must(tx.HasRevokedKeys()), true)
		equal(t, must(tx.AllRevokedKeys()), []KeyUse{two})
		claims := must(tx.Claims(1, nil, []Fingerprint{one.Key, two.Key}))
		equal(t, claims.Revoked, map[Fingerprint]zone.Name{two.Key: two.Name})
		equal(t, claims.Live, map[Fingerprint]zone.Name{one.Key: one.Name})
		check(tx.SetFileKeys(5, []KeyUse{one}))
		check(tx.SetFileKeys(5, []KeyUse{two}))
		equal(t, must(tx.FileKeys(one.Key, two.Key)), []KeyUse{{two.Key, two.Name, 5}})
		for _, secret := range []string{"key/b", "key/a", "zone/a", "key/a"} {
			check(tx.PutSecret(secret, []byte("\x00\xff"+secret)))
		}
		equal(t, must(tx.SecretNames("key/")), []string{"key/a", "key/b"})
		check(tx.EraseSecret("key/b"))
		equal(t, [][]byte{must(tx.Secret("key/a")), must(tx.Secret("key/b"))}, [][]byte{[]byte("\x00\xffkey/a"), nil})
		check(tx.Condemn(TokenKey{ID: "01"}))
		check(tx.Condemn(TokenKey{ID: "02"}))
		check(tx.Destroyed(TokenKey{ID: "01"}))
		equal(t, must(tx.Condemned()), []TokenKey{{ID: "02"}})
	})
}

func testPending(t *testing.T, fresh func() Place) {
	all := []Pending{
		{Zone: 1, Name: numbered(1), Type: dns.TypeCNAME}, {Zone: 1, Name: numbered(1), Type: dns.TypeTXT}, {Zone: 1, Name: numbered(2), Type: dns.TypeTXT},
		{Zone: 1, Name: numbered(3), Type: dns.TypeTXT, Identity: numbered(9), Urgent: true, Withdrawn: [][]byte{{1, 0}}},
	}
	write(t, open(t, fresh()), func(tx *Tx) {
		check(tx.PutPending(all))
		check(tx.PutPending(all))
		equal(t, must(tx.PendingFor(numbered(9))), all[3:])
		equal(t, len(must(tx.PendingAt(2, numbered(1)))), 0)
		page, last, err := tx.PendingAfter(1, false, "", 1)
		equal(t, len(must(page, err)), 2)
		page, _, err = tx.PendingAfter(1, false, last, 10)
		equal(t, must(page, err), all[2:3])
		count, urgent, err := tx.CountPending(1)
		equal(t, []int{must(count, err), urgent}, []int{4, 1})
		check(tx.DeletePending(all[3]))
		equal(t, []bool{must(tx.HasPending(1, true)), must(tx.HasPending(1, false))}, []bool{false, true})
	})
}

func testMeta(t *testing.T, fresh func() Place) {
	s := open(t, fresh())
	var before Head
	write(t, s, func(tx *Tx) { before = *must(tx.Head()) })
	write(t, s, func(tx *Tx) {
		check(tx.PutSettings(config.Settings{Dir: "it's ? $1"}))
		check(tx.PutOfflineZone(numbered(1), OfflineZone{Serial: 1 << 31}))
		for _, id := range []string{"b", "a", "b", "c"} {
			check(tx.PutServer(Server{ID: id}))
			check(tx.AddEvent(Event{Event: id}))
		}
		check(tx.DeleteServer("c"))
		check(tx.DeleteEvent(must(tx.Events(1))[0].ID))
	})
	read(t, s, func(tx *Tx) {
		head := must(tx.Head())
		equal(t, []int64{head.Commit, head.Layout}, []int64{before.Commit + 1, before.Commit + 1})
		equal(t, must(tx.Settings()).Dir, "it's ? $1")
		equal(t, must(tx.OfflineZone(numbered(1))).Serial, 1<<31)
		equal(t, must(tx.Servers()), []Server{{ID: "a"}, {ID: "b"}})
		equal(t, pluck(must(tx.Events(2)), func(e Event) string { return e.Event }), []string{"a", "b"})
		equal(t, must(tx.CountEvents()), 3)
	})
}

func testTokensAndUpdates(t *testing.T, fresh func() Place) {
	write(t, open(t, fresh()), func(tx *Tx) {
		for _, token := range []Token{{Name: "b"}, {Name: "a"}, {Name: "b", Spent: epoch}} {
			check(tx.PutToken(token))
		}
		equal(t, pluck(must(tx.Tokens()), func(token Token) string { return token.Name }), []string{"a", "b"})
		equal(t, must(tx.Token("b")).Spent, epoch)
		equal(t, must(tx.Token("c")), nil)
		check(tx.RememberUpdate([]byte{1}, 0, epoch, epoch))
		check(tx.RememberUpdate([]byte{2}, dns.RcodeRefused, epoch.Add(time.Hour), epoch.Add(time.Second)))
		_, seen, err := tx.UpdateRcode([]byte{1})
		equal(t, must(seen, err), false)
		rcode, _, err := tx.UpdateRcode([]byte{2})
		equal(t, must(rcode, err), dns.RcodeRefused)
	})
}

func addEntry(tx *Tx, subject zone.Name, reason string) int64 {
	entry := Entry{At: epoch, Subject: subject, Reason: reason}
	check(tx.NumberEntry(&entry))
	check(tx.Audit([]Entry{entry}))
	return entry.ID
}

func reasons(entries []Entry, err error) []string {
	return pluck(must(entries, err), func(e Entry) string { return e.Reason })
}

func testAudit(t *testing.T, fresh func() Place) {
	s := open(t, fresh())
	var last int64
	write(t, s, func(tx *Tx) {
		addEntry(tx, numbered(1), "a\x00")
		addEntry(tx, "", "b")
		last = addEntry(tx, numbered(1), "c")
	})
	statements := []string{"UPDATE audit SET subject = ''", "DELETE FROM audit"}
	if s.Shared() {
		statements = append(statements, "TRUNCATE audit")
	}
	for _, statement := range statements {
		wantError(t, s.Write(t.Context(), Ordinary, func(tx *Tx) error { return tx.exec(statement) }), "append-only")
	}
	read(t, s, func(tx *Tx) {
		equal(t, reasons(tx.EntriesBefore("", 0, 2)), []string{"c", "b"})
		equal(t, reasons(tx.EntriesBefore(numbered(1), 0, 10)), []string{"c", "a\x00"})
		equal(t, reasons(tx.EntriesBefore(numbered(1), last, 10)), []string{"a\x00"})
	})
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("want an error with %q, got %v", text, err)
	}
}

func testJournal(t *testing.T, fresh func() Place) {
	z := &Zone{ID: 1, Config: config.Zone{Name: name("example.com")}, Serial: 1<<32 - 500}
	write(t, open(t, fresh()), func(tx *Tx) {
		add := func(sets ...zone.RRset) {
			z.Version, z.Serial = z.Version+1, z.Serial+1
			check(tx.AppendJournal(z, zone.Changeset{From: z.Serial - 1, To: z.Serial, Added: sets}))
			if z.Journal.Versions > journalVersions || z.Journal.Bytes > journalBytes {
				t.Fatalf("the journal holds %+v", z.Journal)
			}
		}
		rows := func() int64 { return must(first(tx, "SELECT COUNT(*) FROM journal", scanValue[int64])) }
		for range journalVersions + 5 {
			add(textSet(numbered(1), "v"))
		}
		equal(t, rows(), journalVersions)
		changes, ok, err := tx.ChangesAfter(z, 5)
		equal(t, ok && len(must(changes, err)) == journalVersions && changes[journalVersions-1].To == z.Serial, true)
		_, ok, err = tx.ChangesAfter(z, 4)
		equal(t, must(ok, err), false)
		equal(t, must(tx.VersionOf(z, z.Serial-600)), z.Version-600)
		equal(t, must(tx.VersionOf(z, z.Serial-journalVersions-1)), 0)
		large := slices.Repeat([]zone.RRset{textSet(numbered(1), strings.Repeat("x", 60_000))}, 290) // over half of the bound
		add(large...)
		add(large...)
		equal(t, rows(), 1)
		add(slices.Concat(large, large)...)
		equal(t, rows(), 0)
	})
}
