package proof

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Keeper is a Resolver or a Fetcher that can favour honest senders. A verifier
// calls Keep with each name or URL that led it to a signature that verified.
type Keeper interface {
	Keep(name string)
}

// lookups caches, joins and bounds look-ups of names that senders choose.
//
// A name starts among the strangers', where the oldest gives way. Once kept, it
// is out of their reach: it has its own room, and its own gate when it expires.
type lookups[K ~string, V any] struct {
	timeout time.Duration
	now     func() time.Time
	// fetch gives a value, and how long and in how many bytes it may be held.
	fetch    func(context.Context, K) (value V, ttl time.Duration, size int, err error)
	domainOf func(K) string

	strangerGate, keptGate *gate

	mu        sync.Mutex
	flights   map[K]*flight[V]
	cache     *simplelru.LRU[K, cached[V]] // the strangers'
	kept      map[K]*share[*simplelru.LRU[K, cached[V]]]
	shares    shares[*simplelru.LRU[K, cached[V]]]
	bytesLeft int
	keptLeft  int // of the three quarters that kept names may take
}

type cached[V any] struct {
	value V
	err   error
	until time.Time
	size  int
}

type flight[V any] struct {
	landed chan struct{}
	cached[V]
}

func (l *lookups[K, V]) init(bytes int, timeout time.Duration) {
	l.timeout, l.now, l.bytesLeft, l.keptLeft = timeout, time.Now, bytes, bytes/4*3
	l.strangerGate, l.keptGate = newGate(), newGate()
	l.flights, l.kept = map[K]*flight[V]{}, map[K]*share[*simplelru.LRU[K, cached[V]]]{}
	// NewLRU fails only for a size below 1.
	l.cache, _ = simplelru.NewLRU(math.MaxInt, func(_ K, entry cached[V]) { l.bytesLeft += entry.size })
}

// get shares one fetch among concurrent callers. It outlives a caller that gives up.
func (l *lookups[K, V]) get(ctx context.Context, name K) (value V, err error) {
	entry, f := l.recallOrStart(name)
	if f == nil {
		return entry.value, entry.err
	}
	select {
	case <-ctx.Done():
		return value, ctx.Err()
	case <-f.landed:
		return f.value, f.err
	}
}

func (l *lookups[K, V]) recallOrStart(name K) (cached[V], *flight[V]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	cache, gate := l.cache, l.strangerGate
	if own := l.kept[name]; own != nil {
		cache, gate = own.held, l.keptGate
	}
	// The monotonic clock stops while a machine sleeps, and the wall clock can be set back.
	now := l.now()
	if entry, ok := cache.Get(name); ok && now.Before(entry.until) && now.Round(0).Before(entry.until.Round(0)) {
		return entry, nil
	}
	f := l.flights[name]
	if f == nil {
		lane := gate.enter(l.domainOf(name))
		if lane == nil {
			return cached[V]{err: ErrBusy}, nil
		}
		f = &flight[V]{landed: make(chan struct{}), cached: cached[V]{err: ErrBusy}}
		l.flights[name] = f
		go l.fly(name, f, gate, lane)
	}
	return cached[V]{}, f
}

func (l *lookups[K, V]) fly(name K, f *flight[V], gate *gate, lane *lane) {
	const perEntry = 256
	defer close(f.landed)
	ctx, cancel := context.WithTimeout(context.Background(), l.timeout)
	defer cancel()
	gate.run(ctx, lane, func() {
		// The wait for a turn must not make a live server look silent.
		ctx, cancel := context.WithTimeout(context.Background(), l.timeout)
		defer cancel()
		asked := l.now()
		value, ttl, size, err := l.fetch(ctx, name)
		if f.cached = (cached[V]{value, err, asked.Add(ttl), perEntry + len(name) + size}); err != nil {
			f.until = l.now().Add(time.Second) // RFC 9520 §3.2
		}
	})

	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.flights, name)
	if f.size == 0 {
		return
	}
	if own := l.kept[name]; own != nil {
		own.held.Remove(name)
		l.addKept(own, name, f.cached)
	} else {
		l.cache.Remove(name)
		l.cache.Add(name, f.cached)
		l.bytesLeft -= f.size
	}
	l.makeRoom()
}

func (l *lookups[K, V]) isKept(name K) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.kept[name] != nil
}

func (l *lookups[K, V]) keep(name K) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry, ok := l.cache.Peek(name)
	if !ok {
		return
	}
	l.cache.Remove(name)
	own := l.shares.of(l.domainOf(name))
	if own.held == nil {
		own.held, _ = simplelru.NewLRU(math.MaxInt, func(name K, entry cached[V]) {
			delete(l.kept, name)
			l.charge(own, -entry.size)
		})
	}
	l.addKept(own, name, entry)
	l.makeRoom()
}

func (l *lookups[K, V]) addKept(own *share[*simplelru.LRU[K, cached[V]]], name K, entry cached[V]) {
	l.kept[name] = own
	own.held.Add(name, entry)
	l.charge(own, entry.size)
}

func (l *lookups[K, V]) charge(own *share[*simplelru.LRU[K, cached[V]]], size int) {
	l.shares.grow(own, size)
	l.bytesLeft -= size
	l.keptLeft -= size
}

func (l *lookups[K, V]) makeRoom() {
	for l.keptLeft < 0 {
		largest := l.shares.largest()
		if largest.held.RemoveOldest(); largest.size == 0 {
			l.shares.drop(largest)
		}
	}
	for l.bytesLeft < 0 {
		l.cache.RemoveOldest()
	}
}
