package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/zone"
)

type importedReport struct {
	Domain zone.Name `json:"domain"`
	Org    string    `json:"org"`
	ID     string    `json:"id"`
	// New is false for a report that was stored before.
	New bool `json:"new"`
}

type reportImport struct {
	Reports  []importedReport `json:"reports"`
	Failures []string         `json:"failures"`
	failures []error
}

func (a *app) importReportsCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE...",
		Short: "Take in UASI reports from files or mails",
		Long: `Take in UASI reports. A file is a report in JSON, gzip or zip, a mail with such
attachments, or a mailbox. - is standard input. A report that is stored already
is not counted twice, and one that is refused does not stop the others.`,
		Example: "  keyzone reports import - < report.eml",
		Args:    console.Takes(1, -1),
		RunE: func(command *cobra.Command, paths []string) error {
			return a.withState(command.Context(), func(s *state.State) error {
				result := reportImport{Reports: []importedReport{}}
				for _, path := range paths {
					a.importReports(command.Context(), s, path, &result)
				}
				return a.concludeImport(result)
			})
		},
	}
}

func (a *app) importReports(ctx context.Context, s *state.State, path string, result *reportImport) {
	fail := func(err error) { result.failures = append(result.failures, fmt.Errorf("%s: %w", path, err)) }
	file, err := a.readReportFile(path)
	if err != nil {
		fail(fault.Input(err, ""))
		return
	}
	uasireport.EachIn(file, func(report *uasireport.Report, err error) {
		if err != nil {
			fail(fault.Input(err, ""))
			return
		}
		domain, fresh, err := registry.TakeAggregate(ctx, s, report)
		if errors.Is(err, registry.ErrUnknown) {
			fail(fault.Input(err, "the state takes reports on the domains in its zones"))
		} else if err != nil {
			fail(err)
		} else {
			result.Reports = append(result.Reports, importedReport{domain, fmt.Sprintf("%.120s", report.Metadata.Org), fmt.Sprintf("%.120s", report.Metadata.ID), fresh})
		}
	})
}

func (a *app) readReportFile(path string) ([]byte, error) {
	input, err := a.Input(path)
	if err != nil {
		return nil, err
	}
	defer input.Close()
	file, err := io.ReadAll(io.LimitReader(input, uasireport.MaxFile+1))
	if len(file) > uasireport.MaxFile {
		return nil, fmt.Errorf("it has over %d bytes", uasireport.MaxFile)
	} else if len(file) == 0 && err == nil {
		return nil, errors.New("it is empty")
	}
	return file, err
}

// concludeImport ends with the status of bad usage only if no later try could do better.
func (a *app) concludeImport(result reportImport) error {
	if result.Failures = errorTexts(result.failures); a.JSON {
		if err := console.PrintJSON(a.Console, result); err != nil {
			return err
		}
	} else {
		var rows [][]string
		for _, report := range result.Reports {
			verb := map[bool]string{true: "stored", false: "stored before"}[report.New]
			rows = append(rows, []string{verb, report.Domain.Bare(), report.Org, report.ID})
		}
		a.ShortTable(rows)
	}
	if a.ComplainOfAll(result.failures); len(result.failures) == 0 {
		return nil
	}
	for _, failure := range result.failures {
		if !fault.IsInput(failure) {
			return console.Exit(console.ExitFailed)
		}
	}
	return console.Exit(console.ExitUsage)
}
