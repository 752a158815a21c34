package lint

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/zone"
)

func soundKey(i int) string {
	seed := sha256.Sum256(fmt.Append(nil, i))
	return base64.RawURLEncoding.EncodeToString(ed25519.NewKeyFromSeed(seed[:])[ed25519.SeedSize:])
}

// fleet gives a zone of several shares, in which the keys numbered from first have a fault of each kind in turn.
func fleet(first int) string {
	var text strings.Builder
	text.WriteString("$ORIGIN example.com.\n$TTL 300\n@ SOA ns.example.net. admin 1 2h 15m 2w 5m\n@ NS ns.example.net.\n")
	for i := range 1500 {
		value := []string{
			"v=saip1; pk=" + soundKey(first+i),
			"v=saip1; pk=" + soundKey(first),
			"v=saip1; pk=" + strings.Repeat("A", 43),
			"v=saip1; pk=" + soundKey(first+i) + "; exp=1",
			"v=UASI1; k=ed25519",
		}[(first+i)%5]
		fmt.Fprintf(&text, "a%d._saip TXT %q\n", i, value)
		if i%7 == 0 {
			fmt.Fprintf(&text, "a%d._saip TXT \"v=saip1\"\na%[1]d._uasi CNAME a%[1]d._saip\n", i)
		}
	}
	return text.String()
}

func source(text string) Source {
	return func(progress func([]zone.Record)) (*zone.File, error) {
		return zone.Read(strings.NewReader(text), "fleet", zone.Options{Progress: progress})
	}
}

func readWhole(t *testing.T, text string) Zone {
	t.Helper()
	file, err := source(text)(nil)
	if err != nil {
		t.Fatal(err)
	}
	return FromFile(file)
}

func TestReadingAheadChangesNoFinding(t *testing.T) {
	options, z := Options{At: time.Unix(1798761600, 0)}, readWhole(t, fleet(0))
	want := Check(options, z)
	if len(want) < 1200 {
		t.Fatalf("the zone has only %d findings", len(want))
	}
	for name, c := range map[string]struct {
		offered []zone.Record
		used    int
	}{
		"all of it":       {z.Records, 1500},
		"its start":       {z.Records[:3], 1},
		"an earlier read": {readWhole(t, fleet(1)).Records, 0},
	} {
		var ahead readAhead
		ahead.offer(c.offered)
		ahead.worker.Wait()
		w := newWorld(options.At, []Zone{z})
		tree, used := w.trees[0], 0
		tree.early = ahead.stop()
		for i := range tree.nodes {
			for record := range tree.all(&tree.nodes[i]) {
				if tree.readEarly(&tree.nodes[i], record) != nil {
					used++
				}
			}
		}
		if got := finish(w.check(), options, []Zone{z}); used != c.used || !slices.Equal(got, want) {
			t.Errorf("%s: %d readings are used, want %d; %d findings, want %d", name, used, c.used, len(got), len(want))
		}
	}
}

func TestSourcesAreCheckedTogether(t *testing.T) {
	options, other := Options{At: time.Unix(1798761600, 0)}, strings.ReplaceAll(fleet(5), "example.com", "example.org")
	want := Check(options, readWhole(t, fleet(0)), readWhole(t, other))
	if got, err := CheckSources(options, source(fleet(0)), source(other)); err != nil || !slices.Equal(got, want) {
		t.Errorf("%d findings, want %d: %v", len(got), len(want), err)
	}
	broken := errors.New("broken")
	if got, err := CheckSources(options, source(other), func(func([]zone.Record)) (*zone.File, error) { return nil, broken }); !errors.Is(err, broken) || got != nil {
		t.Errorf("%d findings, and %v", len(got), err)
	}
}
