// Keyzone keeps the public keys of agents, services and devices in DNS.
package main

import (
	"os"
	_ "time/tzdata" // cron expressions can name a time zone on a machine that has none

	"github.com/keyzone/keyzone/internal/cli"
)

func main() { os.Exit(cli.Main()) }
