package publish

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// review decides what may be written to an RRset in which others have values. A marker is not written
// beside someone else's key. Any other record is refused where it would spoil theirs, and what is there of
// keyzone's stays, unless it is revoked. inService is true if a signer may be using the identity's key.
func review(outcome providers.Outcome, urgent, inService bool) (want providers.Want, refusal error) {
	want = outcome.Want
	rivals := slices.DeleteFunc(plainRecords(outcome.Foreign), func(record zone.Record) bool { return !keyrecord.IsIdentity(record) })
	if len(rivals) == 0 || len(want.Data) == 0 {
		return want, nil
	}
	if keyrecord.IsMarker(zone.Record{Name: want.Name, Type: want.Type, Data: want.Data[0]}) {
		if slices.ContainsFunc(rivals, keyrecord.IsLive) {
			want.Data, want.Withdrawn = nil, slices.Concat(want.Withdrawn, want.Data)
		}
		return want, nil
	}
	// Where keyzone has a value already, changing it makes nothing worse.
	has := len(outcome.Edit.Old) > len(outcome.Foreign)
	if !outcome.Missing || has && !urgent || keyrecord.Overlaps(want.Name) && (has || inService) {
		return want, nil
	}
	var there [][]byte
	for _, record := range outcome.Edit.Old {
		there = append(there, record.Data)
	}
	want.Data = slices.DeleteFunc(slices.Clone(want.Data), func(rdata []byte) bool { return !providers.Holds(want.Type, there, rdata) })
	return want, keyrecord.Taken(want.Name)
}

// Refusal is the error of a provider that has taken all but some names. They hold up no other.
type Refusal struct {
	// Names holds the cause for each.
	Names map[zone.Name]error
}

func (r *Refusal) Error() string {
	const listed = 5
	var causes []string
	names := map[string][]string{}
	for _, name := range slices.SortedFunc(maps.Keys(r.Names), store.CompareNames) {
		cause := r.Names[name].Error()
		if names[cause] == nil {
			causes = append(causes, cause)
		}
		names[cause] = append(names[cause], name.Bare())
	}
	var parts []string
	for _, cause := range causes[:min(len(causes), listed)] {
		switch all := names[cause]; {
		case len(all) == 1 && strings.Contains(cause, all[0]):
			parts = append(parts, cause)
		case len(all) > listed:
			parts = append(parts, fmt.Sprintf("%s and %d more names: %s", strings.Join(all[:listed], ", "), len(all)-listed, cause))
		default:
			parts = append(parts, strings.Join(all, ", ")+": "+cause)
		}
	}
	if len(causes) > listed {
		parts = append(parts, fmt.Sprintf("and %d more causes", len(causes)-listed))
	}
	return strings.Join(parts, "; ")
}

// refused is a refusal of keyzone's own.
type refused struct{ error }

func (refused) Is(target error) bool { return target == providers.ErrRejected }

func isRefusal(err error) bool { return errors.Is(err, providers.ErrRejected) }
