package gateway

import (
	"io"
	"sync"
	"time"
)

const (
	logPeriod = 100 * time.Millisecond
	// busyLines in one period start the gathering.
	busyLines   = 50
	maxGathered = 64 << 10
)

// LogWriter writes each line at once, but under load gathers them for a tenth
// of a second. Waking the log's reader for each costs a third of a verification.
type LogWriter struct {
	To io.Writer

	mu       sync.Mutex
	gathered []byte
	lines    int // in this period
	busy     bool
	ticking  bool
}

func (w *LogWriter) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.ticking {
		w.ticking = true
		time.AfterFunc(logPeriod, w.endPeriod)
	}
	w.lines++
	w.busy, w.gathered = w.busy || w.lines > busyLines, append(w.gathered, line...)
	if !w.busy || len(w.gathered) >= maxGathered {
		w.flush()
	}
	return len(line), nil
}

func (w *LogWriter) endPeriod() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.flush()
	w.busy, w.lines = w.lines > busyLines, 0
	if w.ticking = w.busy; w.ticking {
		time.AfterFunc(logPeriod, w.endPeriod)
	}
}

// Flush writes what is gathered.
func (w *LogWriter) Flush() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.flush()
}

func (w *LogWriter) flush() {
	if len(w.gathered) > 0 {
		_, _ = w.To.Write(w.gathered) // there is nowhere else to tell of it
		w.gathered = w.gathered[:0]
	}
}
