// Packaging builds the release archives and the Debian packages. From the root of a checkout:
//
//	go run ./packaging -version 1.0.0
//
// The Debian packages need dpkg-deb.
package main

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

// release is one run's settings.
type release struct {
	root, out, version string
	targets            []string
	// flags go to `go build`.
	flags []string
}

func main() {
	r := release{root: ".", flags: []string{"-trimpath", "-buildvcs=auto"}}
	flag.StringVar(&r.version, "version", "0.0.0", "the version, such as 1.2.3")
	flag.StringVar(&r.out, "out", "dist", "the folder to write to")
	targets := flag.String("targets", "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64,windows/arm64", "what to build for")
	flag.Parse()
	r.targets = strings.Split(*targets, ",")
	if err := r.build(); err != nil {
		fmt.Fprintln(os.Stderr, "packaging:", err)
		os.Exit(1)
	}
}

func (r release) build() error {
	if r.version = strings.TrimPrefix(r.version, "v"); !regexp.MustCompile(`^\d[0-9A-Za-z.+~-]*$`).MatchString(r.version) {
		return fmt.Errorf("%q is not a version such as 1.2.3", r.version)
	}
	extras, err := r.extras()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(r.out, 0o755); err != nil {
		return err
	}
	var sums strings.Builder
	for _, target := range r.targets {
		names, err := r.buildTarget(target, extras)
		if err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
		for _, name := range names {
			content, err := os.ReadFile(filepath.Join(r.out, name))
			if err != nil {
				return err
			}
			fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(content), name)
			fmt.Println(filepath.Join(r.out, name))
		}
	}
	return os.WriteFile(filepath.Join(r.out, "SHA256SUMS"), []byte(sums.String()), 0o644)
}

// buildTarget gives the names of the files that it made.
func (r release) buildTarget(target string, extras []file) ([]string, error) {
	system, arch, _ := strings.Cut(target, "/")
	// Only this machine has a C compiler for itself. The archives go without, so that they run anywhere.
	program, err := r.compile(system, arch, false)
	if err != nil {
		return nil, err
	}
	archive, err := r.archive(system, arch, program, extras)
	if err != nil || system != "linux" {
		return []string{archive}, err
	}
	cgo := system == runtime.GOOS && arch == runtime.GOARCH
	if cgo {
		if program, err = r.compile(system, arch, true); err != nil {
			return nil, err
		}
	}
	deb, err := r.debian(arch, program, cgo, extras)
	return []string{archive, deb}, err
}

func (r release) compile(system, arch string, cgo bool) ([]byte, error) {
	dir, err := os.MkdirTemp("", "keyzone-release")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "keyzone")
	args := append([]string{"build", "-o", path, "-ldflags", "-s -w -X github.com/keyzone/keyzone/internal/cli.release=" + r.version}, r.flags...)
	cmd := exec.Command("go", append(args, "./cmd/keyzone")...)
	cmd.Dir, cmd.Env = r.root, append(os.Environ(), "GOOS="+system, "GOARCH="+arch, "CGO_ENABLED="+map[bool]string{true: "1", false: "0"}[cgo])
	if output, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, output)
	}
	return os.ReadFile(path)
}
