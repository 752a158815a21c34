// Package command runs the programs that a configuration names. No shell is
// involved, so nothing in an argument or in the input is ever interpreted.
package command

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/keystore"
)

// Spec is one run of a program.
type Spec struct {
	Args    []string
	Dir     string
	Env     []string // beside the process's own
	Stdin   []byte
	Stdout  io.Writer // nil discards it
	Timeout time.Duration
}

// Run runs the program without the master key in its environment. An error ends
// with the last line that it wrote to standard error.
func Run(ctx context.Context, spec Spec) error {
	limited, cancel := context.WithTimeout(ctx, spec.Timeout)
	defer cancel()
	var stderr tail
	cmd := exec.CommandContext(limited, spec.Args[0], spec.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(spec.Stdin), spec.Stdout, &stderr, time.Second
	if info, err := os.Stat(spec.Dir); err == nil && info.IsDir() { // the configuration's folder may be gone
		cmd.Dir = spec.Dir
	}
	cmd.Env = append(slices.DeleteFunc(cmd.Environ(), func(entry string) bool { return strings.HasPrefix(entry, keystore.MasterEnv+"=") }), spec.Env...)
	err := cmd.Run()
	switch {
	case cmd.ProcessState != nil && cmd.ProcessState.Success():
		return nil // also if it left a daemon behind that holds its output open
	case limited.Err() != nil && ctx.Err() == nil:
		return fmt.Errorf("%s did not end within %v", spec.Args[0], spec.Timeout)
	case stderr.lastLine() != "":
		return fmt.Errorf("%s: %w: %q", spec.Args[0], err, stderr.lastLine())
	}
	return fmt.Errorf("%s: %w", spec.Args[0], err)
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(b []byte) (int, error) {
	const kept = 300
	*t = append(*t, b...)
	*t = (*t)[max(0, len(*t)-kept):]
	return len(b), nil
}

func (t tail) lastLine() string {
	text := bytes.TrimSpace(t)
	return string(text[bytes.LastIndexByte(text, '\n')+1:])
}
