package lint

import (
	"bytes"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Source reads one master file, and passes progress on as [zone.Options.Progress].
type Source func(progress func([]zone.Record)) (*zone.File, error)

// CheckSources is [Check] for master files that are yet to be read. It is faster for a large one,
// since it starts on the keys meanwhile. The error is that of the first source that fails.
func CheckSources(options Options, sources ...Source) ([]Finding, error) {
	zones, aheads := make([]Zone, len(sources)), make([]readAhead, len(sources))
	for i, read := range sources {
		if i > 0 {
			aheads[i-1].stop()
		}
		file, err := read(aheads[i].offer)
		if err != nil {
			aheads[i].stop()
			return nil, err
		}
		zones[i] = FromFile(file)
		aheads[i].offer(file.Records)
	}
	w := newWorld(options.now(), zones)
	for i, t := range w.trees {
		t.early = aheads[i].stop()
	}
	return finish(w.check(), options, zones), nil
}

// readAhead reads a file's identity records on a second core while the file is parsed and indexed,
// which takes only one. What it has not reached by then is read with the rest of the check.
type readAhead struct {
	offered       atomic.Pointer[[]zone.Record]
	busy, stopped atomic.Bool
	worker        sync.WaitGroup

	next     int        // the first record that the worker has not seen
	readings []*reading // by the record's place in the file, and nil for one that was passed over
}

// offer takes the records so far, and does not wait for them to be read.
func (a *readAhead) offer(all []zone.Record) {
	if a.offered.Store(&all); !a.busy.CompareAndSwap(false, true) {
		return
	}
	a.worker.Go(func() {
		defer a.busy.Store(false)
		for latest := all; a.next < len(latest) && !a.stopped.Load(); latest = *a.offered.Load() {
			a.read(latest, a.next)
			a.next++
		}
	})
}

// read takes only a name's first record, since the index gives the place of no other.
func (a *readAhead) read(all []zone.Record, at int) {
	record := &all[at]
	if record.Type != dns.TypeTXT || at > 0 && all[at-1].Name == record.Name {
		return
	}
	if owner, ok := records.Classify(record.Name); ok {
		got := new(reading)
		got.read(owner, record)
		a.readings = append(append(a.readings, make([]*reading, at-len(a.readings))...), got)
	}
}

func (a *readAhead) stop() []*reading {
	a.stopped.Store(true)
	a.worker.Wait()
	return a.readings
}

// readEarly gives the reading of a record at n, if it was made ahead.
func (t *tree) readEarly(n *node, record *zone.Record) *reading {
	if int(n.first) >= len(t.early) || t.early[n.first] == nil || record != &t.Records[n.first] {
		return nil
	}
	// A file that had to be read again may have had another record in this place.
	if early := t.early[n.first]; early.record.Name == record.Name && bytes.Equal(early.record.Data, record.Data) {
		return early
	}
	return nil
}
