package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/controller"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) revokeUnmanaged(ctx context.Context, c *controller.Controller, texts []string, flags revokeFlags) error {
	var names []zone.Name
	for _, text := range texts {
		if controller.IsGlob(text) {
			return fault.Input(fmt.Errorf("--unmanaged takes full names, not a pattern such as %q", text), "`keyzone import` lists a zone's identity records")
		}
		name, err := parseName(text)
		if err != nil {
			return err
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	found, err := c.FindUnmanaged(ctx, names)
	if err != nil {
		return err
	}
	if flags.dryRun {
		return a.printDryRun(names)
	}
	if len(names) > 1 && !flags.yes {
		if err := a.ask(ctx, fmt.Sprintf("revoke %d identities", len(names)), "--dry-run lists them all"); err != nil {
			return err
		}
	}
	shown := a.showProgress("revoking")
	result, err := c.RevokeUnmanaged(ctx, found, controller.RevokeOptions{Reason: flags.reason, Wait: time.Duration(flags.wait)})
	if shown.stop(); err != nil {
		return err
	}
	return a.reportRevocation(ctx, c, result)
}
