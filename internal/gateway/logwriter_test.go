package gateway

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheLogIsGatheredOnlyUnderLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got, all strings.Builder
		w := &LogWriter{To: &got}
		caughtUp := func(lines int, wait time.Duration) bool {
			for i := range lines {
				must(fmt.Fprintln(w, i))
				fmt.Fprintln(&all, i)
			}
			time.Sleep(wait)
			synctest.Wait()
			w.mu.Lock()
			defer w.mu.Unlock()
			return got.String() == all.String()
		}
		if !caughtUp(busyLines, 0) || caughtUp(1, 0) || !caughtUp(1000, logPeriod) || !caughtUp(0, logPeriod) || !caughtUp(1, 0) {
			t.Errorf("%d of %d bytes are written", got.Len(), all.Len())
		}
	})
}
