package console

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
)

// Ask goes on only if the operator agrees at a terminal.
func (c *Console) Ask(ctx context.Context, action, hint string) error {
	if !IsTerminal(c.Stdin) || !IsTerminal(c.Stderr) {
		return fault.Input(fmt.Errorf("this would %s, which needs --yes; nothing was changed", action), hint)
	}
	fmt.Fprintf(c.Stderr, "%s? [y/N] ", action)
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(c.Stdin).ReadString('\n')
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

// Input opens a file, or standard input for -.
func (c *Console) Input(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(c.Stdin), nil
	}
	return os.Open(path)
}
