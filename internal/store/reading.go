package store

import (
	"strings"
	"time"
)

// Reading is the wall clock beside a clock that cannot be set, which shows when the wall clock has jumped.
type Reading struct {
	Wall   time.Time     `json:"wall"`
	Boot   string        `json:"boot"`
	Uptime time.Duration `json:"uptime"`
}

// ProcessBoot starts the Boot of a reading whose uptime is only that of its process.
const ProcessBoot = "process/"

const (
	// jumpTolerance is far above the noise of reading two clocks.
	jumpTolerance = time.Second
	// SetBackTolerance is well within the hour by which signatures are backdated.
	SetBackTolerance = 10 * time.Minute
)

// JumpedAhead gives how much further the wall clock has moved since last than time has, or 0.
func (r Reading) JumpedAhead(last Reading) time.Duration {
	if step := r.Wall.Sub(last.Wall) - (r.Uptime - last.Uptime); last.Boot == r.Boot && step > jumpTolerance {
		return step
	}
	return 0
}

// SetBack reports whether the wall clock is well behind where it was at last.
func (r Reading) SetBack(last Reading) bool { return r.Wall.Before(last.Wall.Add(-SetBackTolerance)) }

// Rebooted reports whether last is of no use any more for finding jumps.
func (r Reading) Rebooted(last Reading) bool {
	return last.Boot != r.Boot && !strings.HasPrefix(r.Boot, ProcessBoot)
}
