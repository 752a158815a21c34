package cli

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/zone"
)

//go:embed starter.yaml
var starter string

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init DOMAIN",
		Short: "Write a commented starter configuration",
		Long:  "Write a commented starter configuration for a domain. An existing file is never overwritten.",
		Args:  console.Takes(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			domain, err := parseName(args[0])
			if err != nil {
				return err
			}
			text, err := starterFor(domain)
			if err != nil {
				return err
			}
			file, err := os.OpenFile(a.configPath, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
			if errors.Is(err, fs.ErrExist) {
				return fault.Input(fmt.Errorf("%s exists already", a.configPath), "name another file with -c")
			} else if err != nil {
				return err
			}
			_, err = file.WriteString(text)
			if err := errors.Join(err, file.Close()); err != nil {
				return err
			}
			if a.JSON {
				return console.PrintJSON(a.Console, map[string]string{"config": a.configPath})
			}
			a.Say("wrote %s; edit it, then run `keyzone plan` or `keyzone serve`", a.configPath)
			return nil
		},
	}
}

func starterFor(domain zone.Name) (string, error) {
	const longestRecord = len("webhooks-20060102-999._uasi.")
	name := domain.Bare()
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" || domain == zone.Root || len(domain)+longestRecord > 255 {
		return "", fault.Input(fmt.Errorf("%s is not a name that keys can be published under", strconv.Quote(name)), "write a domain such as example.com")
	}
	nameserver := "ns1.example.net"
	if strings.HasSuffix("."+nameserver, "."+name) { // inside the zone, it would need an address
		nameserver = "ns1.example.org"
	}
	return strings.NewReplacer("DOMAIN", name, "NAMESERVER", nameserver).Replace(starter), nil
}
