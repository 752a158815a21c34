package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"text/tabwriter"
	"time"
	"unicode"

	"golang.org/x/term"

	"github.com/keyzone/keyzone/internal/fault"
)

// screenful is how many like lines are listed before the rest are counted.
const screenful = 40

// printable escapes what could move a terminal's cursor or fake a line of output.
func printable(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return safe.String()
}

// say prints one line of a result.
func (a *app) say(format string, args ...any) {
	fmt.Fprintln(a.stdout, printable(fmt.Sprintf(format, args...)))
}

// remark prints one line that is not a result.
func (a *app) remark(format string, args ...any) {
	fmt.Fprintln(a.stderr, printable(fmt.Sprintf(format, args...)))
}

func (a *app) complain(err error) {
	a.remark("keyzone: %s", strings.Join(strings.Fields(err.Error()), " "))
	if hint := fault.Hint(err); hint != "" {
		a.remark("hint: %s", hint)
	}
}

// complainOfAll prints a screenful of errors.
func (a *app) complainOfAll(errs []error) {
	for _, err := range errs[:min(len(errs), screenful)] {
		a.complain(err)
	}
	if more := len(errs) - screenful; more > 0 {
		a.remark("keyzone: and %d more failures", more)
	}
}

func printJSON[T any](a *app, result T) error {
	encoder := json.NewEncoder(a.stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// table prints rows with their columns aligned.
func (a *app) table(rows [][]string) {
	var text strings.Builder
	aligned := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(aligned, printable(cell), "\t")
		}
		fmt.Fprintln(aligned)
	}
	_ = aligned.Flush()
	for line := range strings.Lines(text.String()) {
		fmt.Fprintln(a.stdout, strings.TrimRight(line, " \n"))
	}
}

// shortTable is table for a screenful of rows, and a count of the rest.
func (a *app) shortTable(rows [][]string) {
	a.table(rows[:min(len(rows), screenful)])
	if more := len(rows) - screenful; more > 0 {
		a.say("and %d more; --json lists all", more)
	}
}

func isTerminal(stream io.Writer) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// progress shows on a terminal what long work is doing. It stays silent for the first two seconds.
type progress struct {
	mu   sync.Mutex
	text string
	stop func()
}

func (a *app) showProgress(text string) *progress {
	p := &progress{text: text, stop: func() {}}
	if !isTerminal(a.stderr) {
		return p
	}
	done, start := make(chan struct{}), time.Now()
	var shower sync.WaitGroup
	shower.Go(func() {
		for pause := 2 * time.Second; ; pause = 250 * time.Millisecond {
			select {
			case <-done:
				fmt.Fprint(a.stderr, "\r\x1b[K")
				return
			case <-time.After(pause):
				p.mu.Lock()
				fmt.Fprintf(a.stderr, "\r\x1b[K%s (%d s)\r", p.text, int(time.Since(start).Seconds()))
				p.mu.Unlock()
			}
		}
	})
	p.stop = sync.OnceFunc(func() {
		close(done)
		shower.Wait()
	})
	return p
}

func (p *progress) set(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.text = fmt.Sprintf(format, args...)
}

// plainHandler prints a one-shot command's log as remarks.
type plainHandler struct{ *app }

func (plainHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (h plainHandler) WithAttrs([]slog.Attr) slog.Handler             { return h }
func (h plainHandler) WithGroup(string) slog.Handler                  { return h }

func (h plainHandler) Handle(_ context.Context, record slog.Record) error {
	line := record.Message
	if record.Level >= slog.LevelWarn {
		line = "warning: " + line
	}
	for attr := range record.Attrs {
		line += fmt.Sprintf("; %s: %s", attr.Key, attr.Value)
	}
	h.remark("%s", line)
	return nil
}
