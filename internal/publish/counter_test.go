package publish

import (
	"fmt"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Anyone who edits the zone can write at _keyzone. Only a value that names this state counts, and it reads back as it was written.
func FuzzCounter(f *testing.F) {
	head := &store.Head{Lineage: []store.Branch{{ID: "ABCDEFGHIJKL"}}}
	write := func(c counter) []byte {
		return zone.PackTXT(fmt.Sprintf(counterFormat, stateTag(head), c.commit, c.mark))
	}
	if c, ours := parseCounter(head, write(counter{7, "m"})); !ours || c != (counter{7, "m"}) {
		f.Fatalf("read %+v, %v", c, ours)
	}
	f.Add(write(counter{7, "m"}))
	f.Fuzz(func(t *testing.T, rdata []byte) {
		c, ours := parseCounter(head, rdata)
		if !ours {
			return
		}
		if again, ours := parseCounter(head, write(c)); !ours || again != c || !strings.Contains(zone.JoinTXT(rdata), "abcdefghij;") {
			t.Errorf("%q gives %+v, and then %+v", rdata, c, again)
		}
	})
}
