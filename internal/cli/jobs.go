package cli

import (
	"log/slog"

	"github.com/keyzone/keyzone/internal/adapters"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/probe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
)

// These put the jobs together, each from the parts that it works with.

func outside(s *state.State, logger *slog.Logger) (*publish.Publisher, *observe.Observer) {
	observer := observe.New(s, query.DNS{})
	return publish.New(s, adapters.New, observer, logger), observer
}

func newPlanner(s *state.State, logger *slog.Logger) *plan.Planner {
	publisher, observer := outside(s, logger)
	return plan.New(s, publisher, observer)
}

func newScheduler(s *state.State, logger *slog.Logger) *schedule.Scheduler {
	publisher, observer := outside(s, logger)
	return schedule.New(s, publisher, observer, logger)
}

func newRevoker(s *state.State, logger *slog.Logger) *revoke.Revoker {
	publisher, observer := outside(s, logger)
	return revoke.New(s, schedule.New(s, publisher, observer, logger), publisher, observer)
}

func newProber(s *state.State, logger *slog.Logger) *probe.Prober {
	publisher, observer := outside(s, logger)
	return probe.New(s, publisher, observer)
}
