package fleet

import (
	"slices"

	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/selectors"
)

// backlog holds the applicants that are yet to be stored. Those whose batch is far off are packed
// without pointers, since the collector would otherwise walk through all of them in every cycle.
type backlog struct {
	ready  []applicant
	packed []packedApplicant
	// bytes has each packed applicant's name and key, and tags the tags of those that have any, in order.
	bytes []byte
	tags  []*selectors.Tags
}

type packedApplicant struct {
	line              int
	nameSize, keySize uint16
	known, tagged     bool
}

func newBacklog(applicants []applicant) *backlog {
	size := 0
	for _, a := range applicants {
		size += len(a.Name) + len(a.Key)
	}
	b := &backlog{packed: make([]packedApplicant, len(applicants)), bytes: make([]byte, 0, size)}
	for i, a := range applicants {
		b.packed[i] = packedApplicant{a.Line, uint16(len(a.Name)), uint16(len(a.Key)), a.known, a.Tags != nil}
		if b.bytes = append(append(b.bytes, a.Name...), a.Key...); a.Tags != nil {
			b.tags = append(b.tags, a.Tags)
		}
	}
	return b
}

func (b *backlog) left() int { return len(b.ready) + len(b.packed) }

// first gives up to count applicants, and leaves them in the backlog, with any draft that they are given.
func (b *backlog) first(count int) []applicant {
	count = min(count, b.left())
	devices := make([]roster.Device, max(count-len(b.ready), 0))
	b.ready = slices.Grow(b.ready, len(devices))
	for i, p := range b.packed[:len(devices)] {
		devices[i] = roster.Device{Line: p.line, Name: string(b.take(p.nameSize)), Key: b.take(p.keySize)}
		if p.tagged {
			devices[i].Tags, b.tags = b.tags[0], b.tags[1:]
		}
		b.ready = append(b.ready, applicant{Device: &devices[i], known: p.known})
	}
	b.packed = b.packed[len(devices):]
	return b.ready[:count]
}

func (b *backlog) take(size uint16) (taken []byte) {
	taken, b.bytes = b.bytes[:size:size], b.bytes[size:]
	return taken
}

// drop forgets the first applicants, once they are stored.
func (b *backlog) drop(count int) {
	clear(b.ready[:count])
	b.ready = b.ready[count:]
}
