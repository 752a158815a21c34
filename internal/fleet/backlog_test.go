package fleet

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/selectors"
)

func TestABacklogGivesItsApplicantsBackWholeAndKeepsTheirDrafts(t *testing.T) {
	var all []applicant
	for i := range 10 {
		a := applicant{Device: &roster.Device{Line: i + 2, Name: fmt.Sprint("agent-", 1<<i), Key: []byte{byte(i), 7}}, known: i%2 == 0}
		if i%3 == 0 {
			a.Tags = &selectors.Tags{ASNs: []uint32{uint32(i)}}
		}
		all = append(all, a)
	}
	rest := newBacklog(all)
	all[5].draft = &change.Identity{}
	rest.first(6)[5].draft = all[5].draft
	for _, count := range []int{1, 2, 4, 9} { // a batch may be smaller than the one that was drafted
		want := all[:min(count, len(all))]
		if got := rest.first(count); !reflect.DeepEqual(got, want) || rest.left() != len(all) {
			t.Fatalf("with %d left, got %+v, want %+v", rest.left(), got, want)
		}
		rest.drop(len(want))
		all = all[len(want):]
	}
	if rest.left() != 0 {
		t.Errorf("%d are left", rest.left())
	}
}
