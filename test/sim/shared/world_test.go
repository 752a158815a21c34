// Package shared simulates a DNS that others edit too.
package shared

import (
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

const registryHost = "ns.registry.test"

// host is a place for example.com. provider is nil for keyzone's own server.
type host struct {
	name, settings string
	provider       *statetest.Host
}

type agent struct {
	label string
	ttl   int
	// keys holds the numbers of its keys, the newest last.
	keys    []int
	revoked bool
	// deadBy is the time that a confirmed revocation has printed.
	deadBy time.Time
}

func (a *agent) name() string { return a.label + "._saip.example.com" }

type world struct {
	*statetest.Site
	random           *rand.Rand
	registry, copies *statetest.Host
	hosts            []*host
	// declared is where the configuration has the zone, and delegated where the registry leads.
	declared, delegated *host
	agents              []*agent
	lastKey             int
	// numbers gives each key's number by its fingerprint.
	numbers map[string]int
	caches  []*resolver
	// worked holds the keys that each cache has given.
	worked map[*resolver]map[int]bool
	story  []string
}

func newWorld(t *testing.T, seed uint64) *world {
	s := statetest.New(t)
	w := &world{Site: s, random: rand.New(rand.NewPCG(seed, 14)), numbers: map[string]int{}, worked: map[*resolver]map[int]bool{}}
	w.registry, w.copies = s.Host(registryHost, "com"), s.Host("ns.copies.test", "copies.com")
	w.registry.Put("copies 600 NS ns.copies.test.")
	for _, name := range []string{"ns.first.test", "ns.second.test"} {
		provider := s.Host(name, "example.com")
		w.hosts = append(w.hosts, &host{name, provider.Settings, provider})
	}
	s.Secondary("ns.own.test", "example.com")
	w.hosts = append(w.hosts, &host{name: "ns.own.test", settings: "{nameservers: [ns.own.test], negative_ttl: 60, transfer: {allow: [127.0.0.0/8]}}"})
	for range 5 {
		cache := newResolver(s)
		w.caches, w.worked[cache] = append(w.caches, cache), map[int]bool{}
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(strings.Join(w.story, "\n"))
		}
	})
	w.declared = oneOf(w, w.hosts)
	w.delegate()
	return w
}

func oneOf[T any](w *world, all []T) T { return all[w.random.IntN(len(all))] }

func (w *world) tell(what string) {
	w.story = append(w.story, w.State.Now().Format("02 15:04:05 ")+what)
}

func (w *world) delegate() {
	w.tell("the registry leads to " + w.declared.name)
	w.registry.Drop("example.com")
	w.registry.Put("example 900 NS " + w.declared.name + ".")
	w.delegated = w.declared
}

// apply reports whether all is confirmed.
func (w *world) apply() bool {
	var agents []string
	for _, a := range w.agents {
		agents = append(agents, fmt.Sprintf("%s: {ttl: %d, drain: 10m, public_key: %s}", a.label, a.ttl, statetest.Public(a.keys[len(a.keys)-1])))
	}
	report := w.Apply("zones: {example.com: " + w.declared.settings + "}\ndomains: {example.com: {saip: {agents: {" + strings.Join(agents, ", ") + "}}}}")
	return len(report.Failures)+len(report.Unconfirmed) == 0
}

// giveKey declares a new key for an agent.
func (w *world) giveKey(a *agent) {
	w.lastKey++
	a.keys = append(a.keys, w.lastKey)
	w.tell(fmt.Sprintf("%s gets key %d", a.label, w.lastKey))
	w.numbers[records.PublicKey{Algorithm: records.Ed25519, Bytes: statetest.Key(w.lastKey)[ed25519.SeedSize:]}.Fingerprint()] = w.lastKey
	w.apply()
}

// living gives an agent that is not revoked. There are always three.
func (w *world) living() *agent {
	for {
		if living := slices.DeleteFunc(slices.Clone(w.agents), func(a *agent) bool { return a.revoked }); len(living) >= 3 {
			return oneOf(w, living)
		}
		a := &agent{label: fmt.Sprint("a", len(w.agents)), ttl: oneOf(w, []int{30, 300, 1200})}
		w.agents = append(w.agents, a)
		w.giveKey(a)
	}
}

func (w *world) revoke(a *agent) (confirmed bool) {
	result := w.Revoke(a.name())
	if a.revoked = true; result.Confirmed && a.deadBy.IsZero() {
		a.deadBy = result.CachedUntil
	}
	w.tell(fmt.Sprintf("%s is revoked: confirmed %t, cached until %s", a.label, result.Confirmed, result.CachedUntil.Format(time.TimeOnly)))
	return result.Confirmed
}

// wait lets time pass in uneven steps, with or without cron, and judges after each.
func (w *world) wait(steps int, cron bool) {
	for range steps {
		w.judge()
		if w.Pass(oneOf(w, []time.Duration{time.Second, 20 * time.Second, 2 * time.Minute, 11 * time.Minute})); cron {
			w.Run()
		}
	}
	w.judge()
}

// judge asks a verifier with an empty cache, and some of those that have one.
func (w *world) judge() {
	for _, a := range w.agents {
		var inUse []int
		if !a.revoked {
			for _, key := range w.Identity(a.name()).Keys {
				if key.State == selectors.Active || key.State == selectors.Draining {
					inUse = append(inUse, w.numbers[key.Fingerprint])
				}
			}
		}
		for i, cache := range append([]*resolver{newResolver(w.Site)}, w.caches...) {
			if w.random.IntN(i+1) < 2 {
				w.judgeAt(cache, a, inUse)
			}
		}
	}
}

func (w *world) judgeAt(cache *resolver, a *agent, inUse []int) {
	values := strings.Join(cache.values(statetest.Name(a.name())), " ")
	for _, key := range a.keys {
		found, worked := strings.Contains(values, statetest.Public(key)), w.worked[cache]
		switch {
		case found && !a.deadBy.IsZero() && w.State.Now().After(a.deadBy):
			w.T.Fatalf("at %s a verifier gets key %d of %s, which was to be gone by %s", w.State.Now(), key, a.label, a.deadBy)
		case !found && slices.Contains(inUse, key) && (worked[key] || worked == nil):
			w.T.Fatalf("at %s key %d of %s is in use, and a verifier gets %q", w.State.Now(), key, a.label, values)
		case found && worked != nil && slices.Contains(inUse, key):
			worked[key] = true
		}
	}
}
