// Package parallel spreads work that only computes over the cores.
package parallel

import (
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// Each calls work for each index below count, on every core. A core takes a few
// indexes at a time, so all finish together even if some work is much cheaper.
func Each(count int, work func(i int) error) error {
	if count == 1 {
		return work(0)
	}
	const turns = 256
	var group errgroup.Group
	var taken atomic.Int64
	workers := min(runtime.GOMAXPROCS(0), count)
	for range workers {
		group.Go(func() error {
			for step := 1 + count/(workers*turns); ; {
				end := int(taken.Add(int64(step)))
				for i := end - step; i < min(end, count); i++ {
					if err := work(i); err != nil {
						return err
					}
				}
				if end >= count {
					return nil
				}
			}
		})
	}
	return group.Wait()
}
