// Package probe proves, before an incident does, that a revocation could go out. Under each of a zone's
// identity prefixes it writes a record, sees it on every nameserver, removes it, and sees it gone.
package probe

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

const (
	// label can be no identity's, and is the same each time, so that a run removes what an earlier one has left.
	label = "_keyzone-check"
	ttl   = 60
)

// Prober checks the zones of one state.
type Prober struct {
	state     *state.State
	publisher *publish.Publisher
	observer  *observe.Observer
}

// New gives a prober.
func New(s *state.State, publisher *publish.Publisher, observer *observe.Observer) *Prober {
	return &Prober{s, publisher, observer}
}

// Result is how one host of a zone has done.
type Result struct {
	Zone zone.Name `json:"zone"`
	Host string    `json:"host"`
	OK   bool      `json:"ok"`
	// Servers counts the nameservers that were asked. File is set if that was read back in their place.
	Servers int      `json:"servers"`
	File    string   `json:"file,omitempty"`
	Probes  []*Probe `json:"probes"`
	Notes   []string `json:"notes,omitempty"`
}

// Probe is one record's way. Each time counts from the start of its write until every server has shown that, and is nil if they did not.
type Probe struct {
	Name      zone.Name `json:"name"`
	ShownMS   *int64    `json:"shown_ms"`
	RemovedMS *int64    `json:"removed_ms"`
	Problems  []string  `json:"problems,omitempty"`
	// Left is true if the record may still be there.
	Left bool `json:"left,omitempty"`
}

// Check probes a zone, at each of its hosts if it is moving. It waits so long for the nameservers, twice; with a nil wait, as long as suits the host.
func (p *Prober) Check(ctx context.Context, origin zone.Name, wait *time.Duration) (results []Result, err error) {
	var hosts []*store.Zone
	var names []zone.Name
	if err := p.state.Read(ctx, func(ch *change.Change) (err error) {
		hosts, names, err = find(ch, origin)
		return err
	}); err != nil {
		return nil, err
	}
	// Two checks would take each other's records for leftovers.
	lock, err := p.state.Store().Lock(ctx, fmt.Sprint("check-", hosts[0].ID))
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	if err := p.observer.LookForRollback(ctx, hosts, false); err != nil {
		return nil, err
	}
	for i := 0; i < len(hosts) && ctx.Err() == nil; i++ {
		z := hosts[i]
		r := &round{
			Prober: p, zone: z, session: p.publisher.Begin(publish.Options{Patient: true}), result: Result{Zone: origin, Host: z.Host()},
			wait:  *cmp.Or(wait, new(max(time.Minute, z.Config.Provider.UsualWait()))),
			value: zone.RRset{Type: dns.TypeTXT, TTL: ttl, Data: [][]byte{zone.PackTXT(publish.ProbePrefix + strings.ToLower(rand.Text()))}},
		}
		results = append(results, r.run(ctx, names))
	}
	return results, nil
}

// find gives a zone's hosts, and a name under each prefix that its identities have. With no identity, it gives one under the apex.
func find(ch *change.Change, origin zone.Name) (hosts []*store.Zone, names []zone.Name, err error) {
	z, err := ch.Home(origin)
	if err != nil {
		return nil, nil, err
	}
	if z == nil || z.Name() != origin {
		hint := "add it under `zones:`, and run `keyzone apply`"
		if z != nil {
			hint = "its records are in the zone " + z.Name().Bare()
		}
		return nil, nil, fault.Input(fmt.Errorf("the state has no zone %s with identities to publish", origin.Bare()), hint)
	}
	former, err := z.FormerHosts()
	for _, host := range append([]*change.Zone{z}, former...) {
		hosts = append(hosts, host.Zone)
	}
	identities, failure := z.IdentityNames()
	prefixes := map[zone.Name]bool{}
	for _, name := range identities {
		if owner, ok := records.ClassifyIdentity(name); ok && selectors.PlaceOf(owner.Protocol) == selectors.AtDomain {
			prefixes[owner.Domain] = true
		} else if ok {
			for name.Parent() != owner.Domain && name != origin {
				name = name.Parent()
			}
			prefixes[name] = true
		}
	}
	if len(prefixes) == 0 {
		prefixes[origin] = true
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(prefixes), store.CompareNames) {
		name, tooLong := prefix.Child(label)
		if tooLong != nil {
			return nil, nil, fmt.Errorf("no probe record fits under %s: %w", prefix.Bare(), tooLong)
		}
		names = append(names, name)
	}
	return hosts, names, cmp.Or(err, failure)
}

// round is the check of one host.
type round struct {
	*Prober
	zone    *store.Zone
	session *publish.Session
	wait    time.Duration
	value   zone.RRset
	result  Result
}

func (r *round) run(ctx context.Context, names []zone.Name) Result {
	for _, name := range names {
		r.result.Probes = append(r.result.Probes, &Probe{Name: name})
	}
	r.step(ctx, r.result.Probes, true)
	r.step(ctx, slices.DeleteFunc(slices.Clone(r.result.Probes), func(probe *Probe) bool { return !probe.Left }), false)
	if r.zone.Config.Served() { // or its new versions would count as unconfirmed until the next run
		if z, err := r.current(ctx); err == nil {
			_, _ = r.observer.Confirm(ctx, z, observe.ConfirmOptions{})
		}
	}
	r.result.OK = !slices.ContainsFunc(r.result.Probes, func(probe *Probe) bool { return len(probe.Problems) > 0 })
	return r.result
}

func (r *round) current(ctx context.Context) (z *store.Zone, err error) {
	err = r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		if z, err = tx.ZoneByID(r.zone.ID); err == nil && z == nil {
			err = errors.New("the zone is gone")
		}
		return err
	})
	return z, err
}

func namesOf(probes []*Probe) (names []zone.Name) {
	for _, probe := range probes {
		names = append(names, probe.Name)
	}
	return names
}

// step writes the records, or removes them, and waits for the servers.
func (r *round) step(ctx context.Context, probes []*Probe, present bool) {
	if len(probes) == 0 {
		return
	}
	start, writing, verb := r.state.Uptime(), ctx, "written"
	if !present { // an interrupted check still cleans up
		const cleanUp = 10 * time.Minute
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanUp)
		defer cancel()
		writing, verb = limited, "removed"
	}
	outcomes, err := r.write(writing, namesOf(probes), present)
	receipts := map[*Probe]string{}
	var open []*Probe
	for i, probe := range probes {
		outcome := publish.Probed{Err: err}
		if err == nil {
			outcome = outcomes[i]
		}
		if outcome.Err != nil {
			probe.Left, probe.Problems = probe.Left || outcome.Written, append(probe.Problems, "it could not be "+verb+": "+outcome.Err.Error())
			continue
		}
		probe.Left, receipts[probe], open = present, outcome.Receipt, append(open, probe)
	}
	r.await(ctx, open, receipts, present, start)
}

func (r *round) write(ctx context.Context, names []zone.Name, present bool) ([]publish.Probed, error) {
	set := r.value
	if !present {
		set.Data = nil
	}
	if !r.zone.Config.Served() {
		return r.session.Probe(ctx, r.zone, names, set)
	}
	return make([]publish.Probed, len(names)), r.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		z, err := ch.Zone(r.zone.ID)
		for i := 0; err == nil && z != nil && i < len(names); i++ {
			var share []zone.RRset
			if set.Name = names[i]; present {
				share = []zone.RRset{set}
			}
			_, err = z.Put(store.FromUpdate, names[i], share)
		}
		return err
	})
}

// await notes the time of each probe that every server shows as it should be, and the problems of the others.
func (r *round) await(ctx context.Context, open []*Probe, receipts map[*Probe]string, present bool, start time.Duration) {
	end := r.state.Uptime() + r.wait
	for pause := 5 * time.Millisecond; len(open) > 0; pause = min(2*pause, time.Second) {
		seen, lagging, err := r.observer.Shows(ctx, r.zone, namesOf(open), r.value, present)
		if err == nil && seen.Servers == 0 && seen.File == "" {
			err = errors.New("no nameserver answers for the zone; start `keyzone serve`")
		}
		if seen.Zone != "" {
			r.result.Servers, r.result.File, r.result.Notes = seen.Servers, seen.File, seen.Notes
		}
		var still []*Probe
		for i, probe := range open {
			problems := []string{fmt.Sprint(err)}
			if err == nil {
				if problems = lagging[i]; len(problems) == 0 {
					problems = r.unsettled(ctx, receipts[probe])
				}
			}
			took := new((r.state.Uptime() - start).Milliseconds())
			switch {
			case len(problems) == 0 && present:
				probe.ShownMS = took
			case len(problems) == 0:
				probe.RemovedMS = took
			case err != nil || r.state.Uptime() >= end:
				// What kept it from being seen mostly keeps its removal from being seen too.
				probe.Problems = slices.Compact(slices.Sorted(slices.Values(append(probe.Problems, problems...))))
			default:
				still = append(still, probe)
			}
		}
		if open = still; len(open) > 0 {
			_ = r.state.Clock.Sleep(ctx, min(pause, end-r.state.Uptime())) // the next look reports an interruption
		}
	}
}

// unsettled asks the provider, too, whether all its servers have a write, since anycast shows only the nearest.
func (r *round) unsettled(ctx context.Context, receipt string) []string {
	if receipt == "" {
		return nil
	}
	switch synced, err := r.session.InSync(ctx, r.zone, receipt); {
	case err != nil:
		return []string{err.Error()}
	case !synced:
		return []string{r.zone.Host() + ": the change has not reached all its servers"}
	}
	return nil
}
