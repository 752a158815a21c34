package main

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manual writes one manual page from the commands' own help.
func manual(root *cobra.Command, version string) []byte {
	var page bytes.Buffer
	fmt.Fprintf(&page, ".TH KEYZONE 1 \"\" \"keyzone %s\"\n.SH NAME\nkeyzone \\- %s\n", roff(version), roff(strings.ToLower(root.Short[:1])+root.Short[1:]))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B keyzone\nCOMMAND [FLAGS]\n.SH DESCRIPTION\n%s\n.SH GLOBAL FLAGS\n", roff(root.Long))
	writeFlags(&page, root.PersistentFlags())
	page.WriteString(".SH COMMANDS\n")
	writeCommands(&page, root)
	page.WriteString(`.SH ENVIRONMENT
.TP
.B KEYZONE_MASTER_KEY
The key that private keys are sealed under, in place of its file.
.SH SEE ALSO
The manual in /usr/share/doc/keyzone.
`)
	return page.Bytes()
}

func writeCommands(page *bytes.Buffer, parent *cobra.Command) {
	for _, command := range parent.Commands() {
		// A command that only holds others has no long help.
		if !command.HasSubCommands() || command.Long != "" {
			writeCommand(page, command)
		}
		writeCommands(page, command)
	}
}

func writeCommand(page *bytes.Buffer, command *cobra.Command) {
	fmt.Fprintf(page, ".SS %s %s\n%s\n", command.Parent().CommandPath(), roff(command.Use), roff(cmp.Or(command.Long, command.Short)))
	writeFlags(page, command.LocalNonPersistentFlags())
	if command.Example != "" {
		fmt.Fprintf(page, ".PP\n.nf\n%s\n.fi\n", roff(command.Example))
	}
}

func writeFlags(page *bytes.Buffer, flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		name := "--" + flag.Name
		if flag.Shorthand != "" {
			name = "-" + flag.Shorthand + ", " + name
		}
		if !slices.Contains([]string{"", "false", "0", "[]"}, flag.DefValue) {
			usage += " (default " + flag.DefValue + ")"
		}
		fmt.Fprintf(page, ".TP\n\\fB%s\\fP %s\n%s\n", roff(name), roff(value), roff(usage))
	})
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n\n", "\n.PP\n\\&", "\n.", "\n\\&.")

// roff keeps text from being read as a request.
func roff(text string) string { return `\&` + roffEscapes.Replace(text) }
