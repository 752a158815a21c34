package proof

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFullReplayCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		open, closed := NewMemoryCache(2, FailOpen), NewMemoryCache(2, FailClosed)
		add := func(c *MemoryCache, key string, ttl time.Duration, want bool, wantErr error) {
			t.Helper()
			if fresh, err := c.Add(t.Context(), key, ttl); fresh != want || !errors.Is(err, wantErr) || c.Len() > 2 {
				t.Errorf("%s: fresh %t, %v, %d held", key, fresh, err, c.Len())
			}
		}
		for _, c := range []*MemoryCache{open, closed} {
			add(c, "long", time.Hour, true, nil)
			add(c, "short", time.Minute, true, nil)
			add(c, "short", time.Minute, false, nil)
		}
		add(open, "third", time.Hour, true, nil)
		add(open, "long", time.Hour, false, nil)
		add(open, "short", time.Minute, true, nil)

		time.Sleep(time.Minute)
		add(closed, "third", time.Hour, false, ErrReplayCacheFull)
		time.Sleep(time.Second)
		add(closed, "third", time.Hour, true, nil)
		add(closed, "long", time.Hour, false, nil)
	})
}

func TestOneOfManyRacingReplaysIsFresh(t *testing.T) {
	cache := NewMemoryCache(10, FailClosed)
	var winners atomic.Int32
	var racers sync.WaitGroup
	for range 50 {
		racers.Go(func() {
			if fresh, _ := cache.Add(t.Context(), "nonce", time.Hour); fresh {
				winners.Add(1)
			}
		})
	}
	if racers.Wait(); winners.Load() != 1 {
		t.Errorf("%d were fresh", winners.Load())
	}
}
