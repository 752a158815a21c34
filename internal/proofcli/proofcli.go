// Package proofcli holds the commands that run where requests are signed or verified.
// They open no state of their own.
package proofcli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/keyfolder"
)

// KeyFinder gives the active key of the identity that a pattern names.
type KeyFinder func(ctx context.Context, pattern string) (*keyfolder.Key, error)

type app struct {
	*console.Console
	activeKey KeyFinder
}

// Commands gives the commands. activeKey serves `proof sign NAME` on the controller's machine.
func Commands(c *console.Console, activeKey KeyFinder) []*cobra.Command {
	a := &app{c, activeKey}
	return []*cobra.Command{
		console.Group("proof", "Sign a request, or verify one against DNS", a.proofSignCommand(), a.proofProxyCommand(), a.proofVerifyCommand()),
		a.gatewayCommand(),
		a.joinCommand(),
		a.renewCommand(),
	}
}
