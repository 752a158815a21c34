package proof

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// ReplayCache remembers the nonces of signatures that have verified. The nodes
// of a cluster must share one: Add maps onto Redis's SET NX PX.
type ReplayCache interface {
	// Add stores key for ttl, and reports whether it was absent, in one atomic
	// step. An error makes the result TempError.
	Add(ctx context.Context, key string, ttl time.Duration) (fresh bool, err error)
}

// WhenFull is what a full MemoryCache does (UASI §7.5.2.1).
type WhenFull int

// The choices.
const (
	FailOpen   WhenFull = iota // forget the nonce that is nearest its end, and log a warning
	FailClosed                 // refuse new nonces until old ones expire
)

// ErrReplayCacheFull is the error of a full cache that fails closed.
var ErrReplayCacheFull = errors.New("the replay cache is full")

// MemoryCache is the ReplayCache of one process. It is safe for concurrent use.
type MemoryCache struct {
	size     int
	whenFull WhenFull
	start    time.Time

	mu        sync.Mutex
	seen      map[digest]struct{}
	ending    byEnd
	nextAlert time.Duration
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

	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Since(c.start)
	for len(c.ending) > 0 && c.ending[0].end < now {
		c.dropFirst()
	}
	if _, seen := c.seen[short]; seen {
		return false, nil
	}
	if len(c.ending) >= c.size {
		if now >= c.nextAlert {
			c.nextAlert = now + time.Minute
			slog.WarnContext(ctx, "the replay cache is full", "size", c.size, "fail_closed", c.whenFull == FailClosed)
		}
		if c.whenFull == FailClosed {
			return false, ErrReplayCacheFull
		}
		c.dropFirst()
	}
	c.seen[short] = struct{}{}
	heap.Push(&c.ending, nonce{short, now + ttl})
	return true, nil
}

// Len is the number of nonces held, for a gauge.
func (c *MemoryCache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.ending)
}

func (c *MemoryCache) dropFirst() { delete(c.seen, heap.Pop(&c.ending).(nonce).key) }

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
