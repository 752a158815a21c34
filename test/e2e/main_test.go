// Package e2e tests the built program as its users run it: in real processes,
// beside other people's DNS servers, on loopback.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
)

// binary is the program under test.
var binary string

// raceDetector is true under -race, and the program is then built with it too.
var raceDetector = func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()

func TestMain(m *testing.M) {
	// These tests mostly wait for timers, so more of them run at once than there are cores.
	_ = flag.Set("test.parallel", "6")
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "keyzone-e2e")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "keyzone")
	args := []string{"build", "-o", binary}
	if raceDetector {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "../../cmd/keyzone")...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building keyzone: %v\n%s", err, output)
		return 1
	}
	return m.Run()
}
