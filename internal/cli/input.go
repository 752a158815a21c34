package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/zone"
)

// ask goes on only if the operator agrees at a terminal.
func (a *app) ask(ctx context.Context, action, hint string) error {
	if !isTerminal(a.stdin) || !isTerminal(a.stderr) {
		return fault.Input(fmt.Errorf("this would %s, which needs --yes; nothing was changed", action), hint)
	}
	fmt.Fprintf(a.stderr, "%s? [y/N] ", action)
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(a.stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(answer))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
	}
	return errors.New("nothing was changed")
}

// input opens a file, or standard input for -.
func (a *app) input(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(a.stdin), nil
	}
	return os.Open(path)
}

// readNames takes the first column of each line, so that an enrolment's CSV serves as a list too.
func (a *app) readNames(path string) (names []string, err error) {
	if path == "" {
		return nil, nil
	}
	file, err := a.input(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	lines := bufio.NewScanner(textfile.NewReader(file))
	for lines.Scan() {
		line, _, _ := strings.Cut(lines.Text(), "#")
		column := strings.IndexAny(strings.TrimSpace(line), ",;\t")
		if line = strings.TrimSpace(line); column >= 0 {
			line = line[:column]
		}
		header := column >= 0 && len(names) == 0 && strings.EqualFold(strings.Trim(line, `" `), "name")
		if line = strings.Trim(line, `" `); line != "" && !header {
			names = append(names, line)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, fmt.Errorf("%s has a line that is longer than %d bytes", path, bufio.MaxScanTokenSize)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(names) == 0 {
		return nil, fmt.Errorf("%s lists no names", path)
	}
	return names, nil
}

// readZone reads a master file, or standard input for -.
func (a *app) readZone(path, origin string, includeDirs []string) (file *zone.File, err error) {
	options := zone.Options{IncludeDirs: includeDirs, KeepCase: true}
	if origin != "" {
		if options.Origin, err = parseName(origin); err != nil {
			return nil, err
		}
	}
	if path == "-" {
		file, err = zone.Read(a.stdin, "stdin", options)
	} else {
		file, err = zone.ReadFile(path, options)
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	return file, nil
}
