package e2e

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/test/peers"
)

// circumstantial names the JSON fields whose values depend on when and where the test runs.
var circumstantial = []string{"now", "next", "problems", "notes", "rollovers", "delivered"}

// lacking gives the path of a value in old that now does not have. Fields may have been added since.
func lacking(path string, old, now json.RawMessage) string {
	var oldFields, nowFields map[string]json.RawMessage
	var oldItems, nowItems []json.RawMessage
	switch {
	case json.Unmarshal(old, &oldFields) == nil && json.Unmarshal(now, &nowFields) == nil:
		for name, value := range oldFields {
			if at := lacking(path+"."+name, value, nowFields[name]); at != "" && !slices.Contains(circumstantial, name) {
				return at
			}
		}
	case json.Unmarshal(old, &oldItems) == nil && json.Unmarshal(now, &nowItems) == nil && len(oldItems) == len(nowItems):
		for i := range oldItems {
			if at := lacking(path+"[]", oldItems[i], nowItems[i]); at != "" {
				return at
			}
		}
	case string(old) != string(now):
		return path + ": " + string(old) + " became " + string(now)
	}
	return ""
}

// Each folder of testdata/state* holds a state as a release wrote it, and what that release said of it.
func TestEveryReleasedStateOpensWhole(t *testing.T) {
	t.Parallel()
	folders, _ := filepath.Glob("testdata/state*")
	if len(folders) == 0 {
		t.Fatal("the states are missing")
	}
	for _, folder := range folders {
		fixture := func(name string) string { return (&site{t: t, dir: folder}).read(name) }
		unpacked, err := gzip.NewReader(strings.NewReader(fixture("keyzone.db.gz")))
		if err != nil {
			t.Fatal(err)
		}
		database, err := io.ReadAll(unpacked)
		if err != nil {
			t.Fatal(err)
		}
		s := newSite(t, fixture("keyzone.yaml"))
		s.write("state/keyzone.db", string(database))
		s.env = append(s.env, "KEYZONE_MASTER_KEY=the-master-key-of-the-test-state-and-of-nothing-else")
		views, isRegistry := map[string][]string{"status.json": {"status"}, "log.json": {"log"}, "tokens.json": {"token", "list"}}, strings.Contains(fixture("keyzone.yaml"), "\nregistry:")
		if isRegistry {
			views["registry.json"] = []string{"registry", "key"}
		}
		for name, args := range views {
			if at := lacking(name, json.RawMessage(fixture(name)), json.RawMessage(s.must(append(args, "--json")...))); at != "" {
				t.Errorf("%s: %s", folder, at)
			}
		}
		for _, origin := range []string{"example.com", "_saip.example.com"} {
			if s.must("zone", "export", origin) != fixture(origin+".zone") {
				t.Errorf("%s: the zone %s has changed", folder, origin)
			}
		}

		// It also goes on working: its sealed keys open, and what was revoked stays so.
		ds := s.must("zone", "ds", "example.com")
		s.serve()
		for _, name := range []string{"crawler._saip", "sensors._uasi", "assistant._apertoid", "mail._domainkey"} {
			s.delivered("state/keys/" + name + ".example.com")
		}
		if strings.Contains(fixture("keyzone.yaml"), "rkdf: true") && s.read("state/keys/crawler._saip.example.com/rkdf.pem") != fixture("rkdf.pem") {
			t.Errorf("%s: the RKDF secret has changed", folder)
		}
		if _, err := peers.Transfer(s.dns, "example.com", peers.Key{Name: "xfer", Secret: "c2VhbGVkLWluLXRoZS1zdGF0ZQ=="}); err != nil {
			t.Error(err)
		}
		s.write("again.csv", "name,public_key\nother,"+deviceKey+"\n")
		mustContain(t, s.exits(2, "enroll", "example.com", "--from", "again.csv"), "was revoked")
		if revoked := s.must("revoke", "washer"); isRegistry {
			mustContain(t, revoked, fmt.Sprintf("as entry %d\n", decode[struct{ Entries int }](t, fixture("registry.json")).Entries))
		}
		if s.must("zone", "ds", "example.com") != ds || s.txt("stolen._saip.example.com")+s.txt("washer._saip.example.com") != "" {
			t.Errorf("%s: the DS has changed, or a revoked key is served", folder)
		}
		s.judgeExport("_saip.example.com")
	}
}
