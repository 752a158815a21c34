package proof

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

// ReplayCache remembers the nonces of signatures that have verified. The nodes
// of a cluster must share one: Add maps onto Redis's SET NX PX.
type ReplayCache interface {
	// Add stores key for ttl, and reports whether it was absent, in one atomic
	// step. An error makes the result TempError. A key starts with the sender's
	// registered domain and a space, and a replay's ttl ends when the first one's does.
	Add(ctx context.Context, key string, ttl time.Duration) (fresh bool, err error)
}

// WhenFull is what a full MemoryCache does (UASI §7.5.2.1).
type WhenFull int

// The choices. Each logs a warning.
const (
	// FailOpen forgets a nonce of the domain that has the most: the one nearest its end.
	FailOpen WhenFull = iota
	// FailClosed refuses every new nonce until old ones expire.
	FailClosed
	// FailFair forgets as FailOpen does, and then refuses that domain's signatures
	// which end as early. No replay gets through, and no other domain is refused.
	FailFair
)

// ErrReplayCacheFull is the error of a full cache that does not fail open.
var ErrReplayCacheFull = errors.New("the replay cache is full")

// MemoryCache is the ReplayCache of one process. It is safe for concurrent use.
type MemoryCache struct {
	size     int
	whenFull WhenFull
	start    time.Time

	mu        sync.Mutex
	seen      map[digest]struct{}
	shares    shares[nonces]
	nextSweep time.Duration
	nextAlert time.Duration
}

// nonces are one domain's.
type nonces struct {
	ending byEnd
	// forgotten is the latest end of those that FailFair has dropped early.
	forgotten time.Duration
}

// A digest makes every entry the same size, whatever a sender puts in its nonce.
type digest [16]byte

type nonce struct {
	key digest
	end time.Duration // since start, so that setting the clock forgets nothing
}

// NewMemoryCache makes a cache of at most size nonces, and at least one.
func NewMemoryCache(size int, whenFull WhenFull) *MemoryCache {
	return &MemoryCache{size: max(size, 1), whenFull: whenFull, start: time.Now(), seen: map[digest]struct{}{}}
}

// Add implements ReplayCache.
func (c *MemoryCache) Add(ctx context.Context, key string, ttl time.Duration) (bool, error) {
	sum := sha256.Sum256([]byte(key))
	short := digest(sum[:len(digest{})])
	domain, _, found := strings.Cut(key, " ")
	if !found {
		domain = ""
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Since(c.start)
	c.sweep(now)
	own := c.shares.of(domain)
	c.expire(own, now)
	if _, seen := c.seen[short]; seen {
		return false, nil
	}
	const jitter = time.Second // between the ends of a signature and of its replay
	if own.held.forgotten > 0 && now+ttl <= own.held.forgotten+jitter {
		return false, ErrReplayCacheFull
	}
	if len(c.seen) >= c.size {
		largest := c.shares.largest()
		if now >= c.nextAlert {
			c.nextAlert = now + time.Minute
			slog.WarnContext(ctx, "the replay cache is full", "size", c.size, "fail_closed", c.whenFull == FailClosed, "most_from", largest.domain)
		}
		if c.whenFull == FailClosed {
			return false, ErrReplayCacheFull
		}
		if end := c.dropFirst(largest); c.whenFull == FailFair {
			largest.held.forgotten = max(largest.held.forgotten, end)
		}
	}
	c.seen[short] = struct{}{}
	heap.Push(&own.held.ending, nonce{short, now + ttl})
	c.shares.grow(own, 1)
	return true, nil
}

// Len is the number of nonces held, for a gauge.
func (c *MemoryCache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweep(time.Since(c.start))
	return len(c.seen)
}

// sweep visits every domain, once a second at most.
func (c *MemoryCache) sweep(now time.Duration) {
	if now < c.nextSweep {
		return
	}
	c.nextSweep = now + time.Second
	for _, own := range c.shares.byDomain {
		if c.expire(own, now); own.size == 0 && own.held.forgotten < now {
			c.shares.drop(own)
		} else if cap(own.held.ending) > 4*own.size {
			own.held.ending = slices.Clone(own.held.ending) // or each domain would keep the room of its peak
		}
	}
}

func (c *MemoryCache) expire(own *share[nonces], now time.Duration) {
	for own.size > 0 && own.held.ending[0].end < now {
		c.dropFirst(own)
	}
}

func (c *MemoryCache) dropFirst(own *share[nonces]) (end time.Duration) {
	first := heap.Pop(&own.held.ending).(nonce)
	delete(c.seen, first.key)
	c.shares.grow(own, -1)
	return first.end
}

type byEnd []nonce

func (h byEnd) Len() int           { return len(h) }
func (h byEnd) Less(i, j int) bool { return h[i].end < h[j].end }
func (h byEnd) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *byEnd) Push(x any)        { *h = append(*h, x.(nonce)) }

func (h *byEnd) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
