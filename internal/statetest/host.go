package statetest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// Host is a zone that someone else runs: a provider, and its one nameserver.
type Host struct {
	providers.LibDNS
	Address string
	// Settings is the configuration of a zone that is there.
	Settings string
	// Down has its API fail.
	Down atomic.Bool

	origin  zone.Name
	mu      sync.Mutex
	records []zone.Record
	refused map[zone.Name]bool
	calls   int
}

// Host adds one that has the SOA and NS records of a zone.
func (s *Site) Host(host, origin string) *Host {
	h := &Host{origin: Name(origin), refused: map[zone.Name]bool{}}
	h.LibDNS, h.Address = providers.NewLibDNS(h), s.DNS.Add(host, h)
	h.Settings = fmt.Sprintf(`{provider: {type: route53, endpoint: "http://%s"}}`, host)
	h.Put(fmt.Sprintf("@ 60 SOA %[1]s. admin 1 60 60 600 30\n@ 60 NS %[1]s.", host))
	return h
}

// Put adds the records of master-file lines, as someone else.
func (h *Host) Put(lines string) {
	file, err := zone.Read(strings.NewReader(lines+"\n"), "test", zone.Options{Origin: h.origin})
	if err != nil || len(file.Problems) > 0 {
		panic(fmt.Sprint(err, file.Problems))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records = append(slices.Clone(h.records), file.Records...)
}

// Drop removes the records at a name, as someone else.
func (h *Host) Drop(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records = slices.DeleteFunc(slices.Clone(h.records), func(r zone.Record) bool { return r.Name == Name(name) })
}

// Refuse has every write that touches a name rejected, or no longer.
func (h *Host) Refuse(name string, refuse bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.refused[Name(name)] = refuse
}

// Calls gives the number of API calls since it was last asked.
func (h *Host) Calls() (calls int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	calls, h.calls = h.calls, 0
	return calls
}

// Records implements Server.
func (h *Host) Records() []zone.Record {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.records
}

// List implements providers.Batcher.
func (h *Host) List(context.Context, zone.Name) (listed []providers.Record, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.calls++; h.Down.Load() {
		return nil, fmt.Errorf("the provider is down, at call %d", h.calls)
	}
	for _, r := range h.records {
		listed = append(listed, providers.Record{Key: providers.Key{Name: r.Name, Type: r.Type}, TTL: r.TTL, Data: r.Data})
	}
	return listed, nil
}

// Read implements providers.Batcher.
func (h *Host) Read(ctx context.Context, origin zone.Name, _ []providers.Key) ([]providers.Record, error) {
	return h.List(ctx, origin)
}

// Write implements providers.Batcher.
func (h *Host) Write(_ context.Context, _ zone.Name, changes []providers.Change) (string, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls++
	records := slices.Clone(h.records)
	for _, change := range changes {
		if h.refused[change.Name] {
			return "", fmt.Errorf("%w: the policy forbids it", providers.ErrRejected)
		}
		for _, edit := range change.Edits {
			for _, gone := range edit.Remove {
				records = slices.DeleteFunc(records, func(r zone.Record) bool {
					return r.Name == gone.Name && r.Type == gone.Type && bytes.Equal(r.Data, gone.Data)
				})
			}
			for _, r := range edit.Add {
				records = append(records, zone.Record{Name: r.Name, Type: r.Type, TTL: r.TTL, Data: r.Data})
			}
		}
	}
	h.records = records
	return "", nil
}

// Load implements providers.Batcher.
func (*Host) Load(providers.Change) float64 { return 0.01 }

// TTL implements providers.Batcher.
func (*Host) TTL(asked uint32) uint32 { return asked }
