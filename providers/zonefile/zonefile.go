// Package zonefile is the adapter for a file that a zone reads with $INCLUDE.
// The file is replaced atomically, and other people's lines stay as they are.
//
// Beside the file stand a lock, FILE.lock, and, from a write until its reload
// has passed, FILE.unloaded.
package zonefile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// Options names the file.
type Options struct {
	Path string
	// Reload, if set, has the nameserver read the file. If it fails, the next convergence calls it again.
	Reload func(context.Context) error
}

// Provider implements the libdns interfaces, providers.Batcher and providers.Finisher.
type Provider struct {
	providers.LibDNS
	options Options
}

// New touches no file. A missing one counts as empty.
func New(options Options) *Provider {
	p := &Provider{options: options}
	p.LibDNS = providers.NewLibDNS(p)
	return p
}

func (p *Provider) load(origin zone.Name) (*fragment, error) {
	text, err := os.ReadFile(p.options.Path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return parse(text, p.options.Path, origin)
}

// List implements providers.Batcher.
func (p *Provider) List(_ context.Context, origin zone.Name) ([]providers.Record, error) {
	f, err := p.load(origin)
	if err != nil {
		return nil, err
	}
	return f.records(), nil
}

// Read implements providers.Batcher.
func (p *Provider) Read(ctx context.Context, origin zone.Name, _ []providers.Key) ([]providers.Record, error) {
	return p.List(ctx, origin)
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return asked }

// Load implements providers.Batcher. One write takes any number of changes.
func (*Provider) Load(providers.Change) float64 { return 0 }

func (p *Provider) lock(ctx context.Context) (*flock.Flock, error) {
	const patience = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	lock := flock.New(p.options.Path + ".lock")
	if _, err := lock.TryLockContext(ctx, 5*time.Millisecond); err != nil {
		return nil, fmt.Errorf("locking %s, whose folder must exist and give the permission to write: %w", p.options.Path, err)
	}
	return lock, nil
}

// Write implements providers.Batcher.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	lock, err := p.lock(ctx)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	f, err := p.load(origin)
	if err != nil {
		return "", err
	}
	text, err := f.edit(changes)
	if err != nil {
		return "", err
	}
	if p.options.Reload != nil {
		// Its content tells one write from the next.
		if err := atomicfile.Write(p.marker(), 0o644, []byte(time.Now().UTC().Format(time.RFC3339Nano)+"\n")); err != nil {
			return "", err
		}
	}
	path := p.options.Path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// An editor takes no lock, so look once more.
	if now, _ := os.ReadFile(path); !slices.Equal(now, f.text) {
		return "", providers.ErrConflict
	}
	return "", replace(path, text)
}

// replace keeps the file's owner and mode. If it cannot keep the owner, it lets all read, since the nameserver must.
func replace(path string, text []byte) error {
	old, err := os.Stat(path)
	if err != nil {
		return atomicfile.Write(path, 0o644, text)
	}
	errOwner := errors.New("the owner changes")
	err = atomicfile.Replace(path, old.Mode().Perm(), func(w io.Writer) error {
		if file, ok := w.(*os.File); !ok || !keepOwner(file, old) {
			return errOwner
		}
		_, err := w.Write(text)
		return err
	})
	if errors.Is(err, errOwner) {
		return atomicfile.Write(path, old.Mode().Perm()|0o044, text)
	}
	return err
}

func (p *Provider) marker() string { return p.options.Path + ".unloaded" }

// Finish implements providers.Finisher: it reloads, if a write has had no reload yet.
func (p *Provider) Finish(ctx context.Context) error {
	if _, err := os.Stat(p.marker()); p.options.Reload == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	// The lock waits out a write that has left its marker, and not yet its file.
	marker := func(then func([]byte) error) error {
		lock, err := p.lock(ctx)
		if err != nil {
			return err
		}
		defer lock.Close()
		content, _ := os.ReadFile(p.marker()) // another process may have removed it
		return then(content)
	}
	var before []byte
	if err := marker(func(content []byte) error { before = content; return nil }); err != nil {
		return err
	}
	if err := p.options.Reload(ctx); err != nil {
		return fmt.Errorf("%s is written, but the reload failed: %w", p.options.Path, err)
	}
	return marker(func(content []byte) error {
		if content == nil || !bytes.Equal(content, before) {
			return nil
		}
		return os.Remove(p.marker())
	})
}
