package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) statusCommand() *cobra.Command {
	var check bool
	command := &cobra.Command{
		Use:   "status [NAME...]",
		Short: "Show each identity's keys and each zone's health",
		Long: `Show each identity's keys, their states and its next event, and each zone's health.

With --check, the exit status is 1 if a key expires within 7 days, a rotation or
re-signing is overdue, a change is unconfirmed, the last attempt at anything failed,
someone else's record is in a key's way, or a revocation could not be signed.`,
		RunE: func(command *cobra.Command, patterns []string) error {
			return a.withState(command.Context(), func(s *state.State) error {
				view, err := loadStatus(command.Context(), s, patterns)
				if err != nil {
					return err
				}
				if a.JSON {
					err = a.printStatusJSON(command.Context(), s, view)
				} else {
					err = a.printStatus(command.Context(), s, view)
				}
				if err == nil && check && len(view.Problems) > 0 {
					return console.Exit(console.ExitFailed)
				}
				return err
			})
		},
	}
	command.Flags().BoolVar(&check, "check", false, "exit with status 1 if there is a problem")
	return command
}

// statusView is the health, with every problem gathered, and the identities that were looked at for problems.
type statusView struct {
	status.Health
	identities []status.Identity
	// named is true if those are all that is asked for.
	named bool
}

func loadStatus(ctx context.Context, s *state.State, patterns []string) (*statusView, error) {
	health, err := status.ReadHealth(ctx, s)
	if err != nil {
		return nil, err
	}
	if err := status.CheckSigning(ctx, s, &health); err != nil {
		return nil, err
	}
	view := &statusView{Health: health, named: len(patterns) > 0}
	if view.named {
		names, err := match.Names(ctx, s.Store(), config.Everything(), patterns)
		if err != nil {
			return nil, err
		}
		if view.identities, err = status.Identities(ctx, s, names); err != nil {
			return nil, err
		}
		view.Zones = slices.DeleteFunc(view.Zones, func(z status.Zone) bool {
			return !slices.ContainsFunc(view.identities, func(id status.Identity) bool { return id.Zone == z.Name })
		})
		view.Directories = slices.DeleteFunc(view.Directories, func(d status.Directory) bool {
			return !slices.ContainsFunc(view.identities, func(id status.Identity) bool { return id.Zone == "" && id.Name.Within(d.Domain) })
		})
	} else if view.identities, err = status.DeclaredIdentities(ctx, s); err != nil {
		return nil, err
	}
	for _, z := range view.Zones {
		for _, problem := range z.Problems {
			view.Problems = append(view.Problems, z.Name.Bare()+": "+problem)
		}
	}
	for _, id := range view.identities {
		for _, problem := range id.Problems {
			view.Problems = append(view.Problems, id.Name.Bare()+": "+problem)
		}
	}
	return view, nil
}

// printStatusJSON streams the identities, of which there may be millions.
func (a *app) printStatusJSON(ctx context.Context, s *state.State, view *statusView) error {
	const pageSize = 2000
	head, err := json.MarshalIndent(view.Health, "", "  ")
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(a.Stdout, 64<<10)
	fmt.Fprintf(out, "%s,\n  \"identities\": [", head[:len(head)-len("\n}")])
	separator := ""
	for page, after := view.identities, ""; ; after = page[len(page)-1].Name.Bare() {
		if !view.named {
			if page, err = status.IdentityPage(ctx, s, "", after, pageSize); err != nil {
				return err
			}
		}
		for _, id := range page {
			line, err := json.Marshal(id)
			if err != nil {
				return err
			}
			fmt.Fprintf(out, "%s\n    %s", separator, line)
			separator = ","
		}
		if view.named || len(page) < pageSize {
			break
		}
	}
	fmt.Fprint(out, "\n  ]\n}\n")
	return out.Flush()
}

func (a *app) printStatus(ctx context.Context, s *state.State, view *statusView) error {
	rows, total := [][]string{{"ZONE", "AT", "SERIAL", "DNSSEC", "IDENTITIES", "STATE"}}, 0
	for _, z := range view.Zones {
		rows, total = append(rows, zoneRow(z, view.Now)), total+z.Counts.Declared+z.Counts.Enrolled
	}
	if len(view.Zones) > 0 || len(view.Directories) == 0 {
		a.ShortTable(rows)
	}
	a.printDirectoryStatus(view)
	shown := view.identities
	if !view.named { // the declared ones, and then as many enrolled ones as fit
		page, err := status.IdentityPage(ctx, s, "", "", 2*console.Screenful)
		if err != nil {
			return err
		}
		shown = slices.Concat(shown, slices.DeleteFunc(page, func(id status.Identity) bool { return !id.Enrolled || id.Next != nil }))
	}
	view.Now = s.Now() // a step that is due has the time at which it was read
	a.printIdentities(shown, view, total)
	a.printNotes(view)
	for _, problem := range view.Problems[:min(len(view.Problems), console.Screenful)] {
		a.Say("problem: %s", problem)
	}
	if more := len(view.Problems) - console.Screenful; more > 0 {
		a.Say("and %d more problems; --json lists all", more)
	}
	return nil
}

func (a *app) printDirectoryStatus(view *statusView) {
	rows := [][]string{{"DIRECTORY", "KEYS", "SIGNED FOR", "STATE"}}
	for _, d := range view.Directories {
		signed, state := "-", "ok"
		if d.Expires.After(view.Now) {
			signed = console.Span(d.Expires.Sub(view.Now))
		}
		if !d.Confirmed {
			state = "unconfirmed"
		}
		rows = append(rows, []string{d.Domain.Bare(), fmt.Sprint(d.Keys), signed, state})
	}
	if len(view.Directories) > 0 && len(view.Zones) > 0 {
		a.Say("")
	}
	if len(view.Directories) > 0 {
		a.ShortTable(rows)
	}
}

func zoneRow(z status.Zone, now time.Time) []string {
	at, serial, signing, state := "keyzone", fmt.Sprint(z.Serial), "off", "ok"
	if z.Provider != "" {
		at, serial = z.Provider, "-"
	}
	switch {
	case z.DNSSEC != nil && z.DNSSEC.Expires.After(now):
		signing = "valid for " + console.Span(z.DNSSEC.Expires.Sub(now))
	case z.DNSSEC != nil && !z.DNSSEC.Expires.IsZero():
		signing = "EXPIRED"
	case z.SigningUnknown:
		signing = "unknown"
	case z.Signed:
		signing = "on"
	}
	switch {
	case !z.Confirmed:
		state = "unconfirmed"
	case len(z.Problems) > 0:
		state = "PROBLEM"
	case len(z.Leaving) > 0:
		state = "moving"
	}
	identities := fmt.Sprint(z.Counts.Declared + z.Counts.Enrolled)
	if z.Counts.Revoked > 0 {
		identities += fmt.Sprintf(" (%d revoked)", z.Counts.Revoked)
	}
	return []string{z.Name.Bare(), at, serial, signing, identities, state}
}

func (a *app) printIdentities(ids []status.Identity, view *statusView, total int) {
	rows, listed := [][]string{{"IDENTITY", "RECORD", "KEY", "STATE", "NEXT"}}, 0
	for _, id := range ids {
		// Retired keys are history, unless the identity is asked for by name.
		keys := slices.DeleteFunc(slices.Clone(id.Keys), func(key status.Key) bool {
			return !view.named && (key.State == selectors.Retired || key.State == selectors.Revoked && !id.Revoked)
		})
		if len(keys) == 0 && id.Removed || listed == console.Screenful {
			continue
		}
		name, next := id.Name.Bare(), ""
		if listed++; id.Next != nil {
			next = id.Next.Action + ": " + console.Until(id.Next.At, view.Now)
		} else if id.Revoked && id.Reason != "" {
			next = "(" + id.Reason + ")"
		}
		if len(keys) == 0 {
			rows = append(rows, []string{name, "", "", map[bool]string{true: "revoked", false: "no key yet"}[id.Revoked], next})
		}
		for _, key := range slices.Backward(keys) {
			rows = append(rows, []string{name, shortRecord(key.Record), fmt.Sprintf("%s %.8s", key.Algorithm, key.Fingerprint), string(key.State), next})
			name, next = "", ""
		}
	}
	if listed > 0 {
		a.Say("")
		a.Table(rows)
	}
	if view.named {
		total = len(ids)
	}
	if total > console.Screenful && total > listed {
		a.Say("and %d more; name some, as in `keyzone status 'crawler-*'`, or use --json", total-listed)
	}
}

// shortRecord gives a record's selector, which may have dots, or its whole name if it has none.
func shortRecord(name zone.Name) string {
	if owner, ok := records.ClassifyIdentity(name); ok {
		return cmp.Or(owner.Label, name.Label())
	}
	return name.Bare()
}

func (a *app) printNotes(view *statusView) {
	var notes []string
	for _, z := range view.Zones {
		for _, note := range z.Notes {
			notes = append(notes, z.Name.Bare()+": "+note)
		}
	}
	if slices.ContainsFunc(view.identities, func(id status.Identity) bool {
		return id.Protocol == records.ProtocolSAIP && slices.ContainsFunc(id.Keys, func(key status.Key) bool {
			return key.Custody == selectors.Generated && key.State == selectors.Active
		})
	}) {
		notes = append(notes, "some SAIP keys are software keys, which the SAIP draft allows only for testing; use `pkcs11`, or a `public_key` from the device")
	}
	if len(notes)+len(view.Problems) > 0 {
		a.Say("")
	}
	for _, note := range notes[:min(len(notes), console.Screenful)] {
		a.Say("note: %s", note)
	}
}
