package cli

import (
	"context"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

type revocationResult struct {
	*revoke.Result
	Failures []string `json:"failures"`
}

// reportRevocation says what happened, what is still open, and what to do next. Only then does it wait for deliveries.
func (a *app) reportRevocation(ctx context.Context, s *state.State, result *revoke.Result, oneKey bool) error {
	if a.JSON {
		result.AwaitDeliveries(ctx)
		if err := console.PrintJSON(a.Console, revocationResult{result, errorTexts(result.Failures)}); err != nil {
			return err
		}
	} else {
		a.printRevocation(result, s.Now(), oneKey)
	}
	a.ComplainOfAll(result.Failures)
	told := len(result.Failures)
	if len(result.NotRevoked) > 0 {
		a.Remark("NOT revoked: %s, from %s on; put the fault right, and run the command again", console.Count(len(result.NotRevoked), "identity"), result.NotRevoked[0].Bare())
	}
	if result.Complete(ctx) {
		if a.Remark("warning: the state went back in time, and DNS held later keys under these names; they are revoked too"); !a.JSON {
			a.printRevocation(result, s.Now(), oneKey)
		}
	}
	if a.ComplainOfAll(result.Failures[told:]); !a.JSON {
		a.printNames("  rekeyed", result.Rekeyed)
		a.printNames("  NOT yet delivered: the new key of", result.RekeyPending)
	}
	if len(result.RekeyPending) > 0 {
		a.Remark("keyzone: a new key is delivered once every nameserver shows it; `keyzone rotate` goes on with that")
	}
	if !result.Confirmed {
		a.Remark("keyzone: the revocation is stored, but not confirmed; every later run keeps trying")
	}
	a.tellHook(ctx, s)
	switch {
	case len(result.NotRevoked) == 0 && !result.Confirmed:
		return console.Exit(console.ExitOutstanding)
	case len(result.Failures) > 0:
		return console.Exit(console.ExitFailed)
	case len(result.RekeyPending) > 0:
		return console.Exit(console.ExitOutstanding)
	}
	return nil
}

// printRevocation lists an identity's keys unless its name says it all.
func (a *app) printRevocation(result *revoke.Result, now time.Time, oneKey bool) {
	const listed = 10
	if len(result.Revoked) == 0 {
		return
	}
	keys := keysByName(result.Keys)
	for _, name := range result.Revoked[:min(len(result.Revoked), listed)] {
		a.Say("revoked %s", name.Bare())
		for _, key := range keys[name] {
			if oneKey || len(keys[name]) > 1 || key.Record != name {
				a.Say("  %s", describeKey(key))
			}
		}
	}
	if more := len(result.Revoked) - listed; more > 0 {
		a.Say("revoked %d more, %d in all", more, len(result.Revoked))
	}
	a.printLogged(result.Log)
	a.printConfirmation(result)
	a.printDirectories(result)
	a.printExposure(result, now)
}

func (a *app) printLogged(log *change.Logged) {
	switch {
	case log == nil:
	case log.Added == 0:
		a.Say("  already in the revocation log of %s", log.Registry)
	case log.Added == 1:
		a.Say("  in the revocation log of %s, as entry %d", log.Registry, log.First)
	default:
		a.Say("  in the revocation log of %s, as %d entries from entry %d on", log.Registry, log.Added, log.First)
	}
}

func (a *app) printConfirmation(result *revoke.Result) {
	// Those that need attention come first.
	zones := slices.Clone(result.Zones)
	slices.SortStableFunc(zones, func(x, y observe.Confirmation) int {
		return len(y.Lagging) + len(y.Open) - len(x.Lagging) - len(x.Open)
	})
	for _, z := range zones[:min(len(zones), console.Screenful)] {
		in := ""
		if z.Host != "" {
			in = z.Zone.Bare() + " at " + z.Host + ": "
		} else if len(zones) > 1 {
			in = z.Zone.Bare() + ": "
		}
		switch {
		case z.Confirmed && z.File != "" && z.Servers == 0:
			a.Say("  %sconfirmed by reading %s back; no nameserver was asked", in, z.File)
		case z.Confirmed && z.Servers == 0:
			a.Say("  %sconfirmed by the commit, since there is no nameserver to ask", in)
		case z.Confirmed:
			a.Say("  %sconfirmed on %d of %d nameservers in %s", in, z.Servers, z.Servers, console.Span(result.Took))
		case len(z.Lagging) == 0:
			a.Say("  %sNOT confirmed: the key may still be served", in)
		default:
			a.Say("  %sNOT confirmed on %d of %d nameservers after %s:", in, len(z.Lagging), max(z.Servers, len(z.Lagging)), console.Span(result.Took))
		}
		for _, reason := range slices.Concat(z.Lagging, z.Open) {
			a.Say("    %s", reason)
		}
	}
}

func (a *app) printDirectories(result *revoke.Result) {
	for _, d := range result.Directories[:min(len(result.Directories), console.Screenful)] {
		if d.Confirmed {
			a.Say("  confirmed: %s answers 200 without the key", d.URL)
		} else {
			a.Say("  NOT confirmed in the directory of %s:", d.Domain.Bare())
			a.Say("    %s", d.Lagging)
		}
	}
}

func (a *app) printNames(verb string, names []zone.Name) {
	const listed = 10
	for _, name := range names[:min(len(names), listed)] {
		a.Say("%s %s", verb, name.Bare())
	}
	if len(names) > listed {
		a.Say("%s %d more, %d in all", verb, len(names)-listed, len(names))
	}
}

func (a *app) printExposure(result *revoke.Result, now time.Time) {
	server := "nameserver"
	if len(result.Directories) > 0 {
		server = "server"
	}
	if result.Confirmed {
		a.Say("  caches forget the key by %s (in %s)", console.Bound(result.CachedUntil, now), console.Span(max(result.CachedUntil.Sub(now), 0).Round(time.Second)))
	} else {
		a.Say("  caches keep the key for up to %s after the last %s drops it", console.Span(max(result.CachedUntil.Sub(now), 0).Round(time.Second)), server)
	}
	if !result.SignedUntil.IsZero() {
		a.Say("  a recorded signed answer can be replayed until %s", console.Bound(result.SignedUntil, now))
	}
	if result.Unsigned {
		a.Say("  the zone is not signed, so someone on the path can replay the old answer at any time")
	}
	for _, note := range result.Notes[:min(len(result.Notes), console.Screenful)] {
		a.Say("  note: %s", note)
	}
}
