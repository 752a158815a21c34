package budget

import (
	"maps"
	"slices"
	"time"
)

// Limit is one of a service's rate limits: at most Size within any span of Per.
// One with no Size counts nothing, and holds calls back only after a [Report].
type Limit struct {
	Name string
	Size int
	Per  time.Duration
	// Refills marks a token bucket, which holds Size, and takes Per to fill.
	Refills bool
}

// Cost is how much of a limit one call takes.
type Cost struct {
	Limit
	units int
}

// Take gives the cost of so many units.
func (l Limit) Take(units int) Cost { return Cost{l, units} }

func (c Cost) refillTime() time.Duration {
	return c.Per * time.Duration(c.units) / time.Duration(c.Size)
}

// Ledger holds what has been spent at one service, by the name of each limit. It is stored as JSON.
type Ledger map[string]*entry

type entry struct {
	// Full is when a bucket is full again. Spent is for the other kind of limit, with the oldest first.
	Full  time.Time  `json:"full,omitzero"`
	Spent []spending `json:"spent,omitempty"`
	// Size and Per are what the provider has reported. Until Reserved, it has no room for routine work.
	Size     int           `json:"size,omitempty"`
	Per      time.Duration `json:"per,omitempty"`
	Reserved time.Time     `json:"reserved,omitzero"`
}

type spending struct {
	Until time.Time `json:"until"`
	Units int       `json:"units"`
}

const (
	// slots is how finely a span is divided, which bounds a ledger's size.
	slots = 60
	// transit allows for a call that reaches the provider later than it was counted.
	transit        = time.Second
	longestReserve = 5 * time.Minute
)

func (l Ledger) entry(name string) *entry {
	if l[name] == nil {
		l[name] = &entry{}
	}
	return l[name]
}

// share is how much of each limit some work gets, in quarters.
type share int

const half, most, all share = 2, 3, 4

func part[T int | time.Duration](whole T, s share) T { return whole * T(s) / T(all) }

// spend counts all of the costs, or else none, and then gives how long it is until they fit.
func (l Ledger) spend(now time.Time, s share, costs []Cost) (wait time.Duration) {
	costs = slices.Clone(costs)
	for i, cost := range costs {
		e := l.entry(cost.Name)
		if e.Size > 0 {
			costs[i].Size, costs[i].Per = e.Size, e.Per
		}
		e.forget(now, costs[i].Per)
		wait = max(wait, e.wait(now, s, costs[i]))
	}
	for i := 0; wait == 0 && i < len(costs); i++ {
		l[costs[i].Name].count(now, costs[i])
	}
	maps.DeleteFunc(l, func(_ string, e *entry) bool {
		return e == nil || e.Size == 0 && !e.Full.After(now) && !e.Reserved.After(now) && (len(e.Spent) == 0 || !e.Spent[len(e.Spent)-1].Until.After(now))
	})
	return wait
}

// forget drops what is past, and what only a clock that was wrongly ahead can have written.
func (e *entry) forget(now time.Time, per time.Duration) {
	horizon := now.Add(2*per + 2*transit)
	e.Spent = slices.DeleteFunc(e.Spent, func(s spending) bool { return !s.Until.After(now) || s.Until.After(horizon) })
	if e.Full.Before(now) || e.Full.After(horizon) {
		e.Full = now
	}
	if e.Reserved.After(now.Add(2 * longestReserve)) {
		e.Reserved = time.Time{}
	}
}

// wait lets a cost that is larger than the whole share pass once nothing else is counted.
func (e *entry) wait(now time.Time, s share, cost Cost) (wait time.Duration) {
	if s == half && e.Reserved.After(now) {
		wait = e.Reserved.Sub(now)
	}
	if cost.Refills {
		return max(wait, e.Full.Sub(now)-max(part(cost.Per, s)-cost.refillTime(), 0))
	}
	over := cost.units - part(cost.Size, s)
	for _, spent := range e.Spent {
		over += spent.Units
	}
	for i := 0; over > 0 && i < len(e.Spent); i++ {
		over, wait = over-e.Spent[i].Units, max(wait, e.Spent[i].Until.Sub(now))
	}
	return wait
}

func (e *entry) count(now time.Time, cost Cost) {
	slot := cost.Per / slots
	switch until, last := now.Add(cost.Per+transit+slot).Truncate(slot), len(e.Spent)-1; {
	case cost.Size == 0:
	case cost.Refills:
		e.Full = e.Full.Add(cost.refillTime())
	case last >= 0 && !until.After(e.Spent[last].Until):
		e.Spent[last].Units += cost.units
	default:
		e.Spent = append(e.Spent, spending{until, cost.units})
	}
}
