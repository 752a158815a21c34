// Package parallel spreads work that only computes over the cores.
package parallel

import (
	"runtime"

	"golang.org/x/sync/errgroup"
)

// Each calls work for each index below count, on every core.
func Each(count int, work func(i int) error) error {
	if count == 1 {
		return work(0)
	}
	var group errgroup.Group
	workers := min(runtime.GOMAXPROCS(0), count)
	for worker := range workers {
		group.Go(func() (err error) {
			for i := worker * count / workers; err == nil && i < (worker+1)*count/workers; i++ {
				err = work(i)
			}
			return err
		})
	}
	return group.Wait()
}
