package selectors

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/lazy"
)

// CoolingOff is how long a retired label stays unused, and the least time that
// a revocation marker stays.
const CoolingOff = 30 * 24 * time.Hour

// DatedSuffixLength is the room that a name must leave for its dated labels.
const DatedSuffixLength = len("-20060102-999")

var datedSuffix = lazy.Regexp(`^-(\d{8})(?:-(\d+))?$`)

// NextLabel gives the label of the identity's next key, and the time from which
// it is free. It is not ok while every label of a ring holds a live key.
func (id *Identity) NextLabel(now time.Time) (label string, free time.Time, ok bool) {
	switch {
	case len(id.Spec.Ring) > 0:
		return id.nextInRing()
	case id.Spec.Dated:
		return id.Spec.Name + id.nextDated(now), time.Time{}, true
	}
	return id.Spec.Name, id.nameFree(), true
}

// nameFree is when the keys have drained that stayed under the name as the identity
// moved to another label. A change in place would cut them off, for no gain.
func (id *Identity) nameFree() (free time.Time) {
	if active := id.Newest(Active); active == nil || active.Label == id.Spec.Name {
		return free
	}
	for _, key := range id.Keys {
		if key.State == Draining && key.Label == id.Spec.Name && key.DrainEnd().After(free) {
			free = key.DrainEnd()
		}
	}
	return free
}

// nextDated never goes back, so a clock set back cannot bring an old label round again.
func (id *Identity) nextDated(now time.Time) string {
	today := now.UTC().Format("20060102")
	last := datedSuffix().FindStringSubmatch(id.LastDated)
	if last == nil || last[1] < today {
		return "-" + today
	}
	count, _ := strconv.Atoi(last[2])
	return "-" + last[1] + "-" + strconv.Itoa(max(count, 1)+1)
}

func (id *Identity) noteDated(label string) {
	if suffix := strings.TrimPrefix(label, id.Spec.Name); id.Spec.Dated && datedSuffix().MatchString(suffix) {
		id.LastDated = suffix
	}
}

// SkipLabel passes over a dated label that something else holds.
func (id *Identity) SkipLabel(label string) { id.noteDated(label) }

// nextInRing picks the label that has been free longest. An identity with no key
// in service cannot wait for a label to cool off.
func (id *Identity) nextInRing() (best string, bestFree time.Time, ok bool) {
labels:
	for _, label := range id.Spec.Ring {
		var free time.Time
		for _, key := range id.Keys {
			if key.Label != label {
				continue
			}
			if key.Live() {
				continue labels
			}
			free = key.Ended.Add(CoolingOff)
		}
		if !ok || free.Before(bestFree) {
			best, bestFree, ok = label, free, true
		}
	}
	if !id.InService() {
		bestFree = time.Time{}
	}
	return best, bestFree, ok
}

// NamedLabels gives the labels that the declaration names, the identity's own first.
func (s Spec) NamedLabels() []string {
	labels := []string{s.Name}
	if s.Adopt.File != "" && s.Adopt.Label != s.Name {
		labels = append(labels, s.Adopt.Label)
	}
	for _, label := range s.Ring {
		if !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	return labels
}

// MayUse reports whether the identity could come to publish under label.
func (s Spec) MayUse(label string) bool {
	suffix, ours := strings.CutPrefix(label, s.Name)
	return ours && (suffix == "" || s.Dated && datedSuffix().MatchString(suffix))
}
