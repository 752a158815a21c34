package remote

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/selectors"
)

// memory is what the folder remembers of one identity. Its keys are in PKCS #8.
type memory struct {
	URL string `json:"url"`
	// CA holds the certificates that vouch for the controller, if the system's do not.
	CA string `json:"ca,omitempty"`
	// Choices are those of this machine. They win over the controller's.
	Choices selectors.Delivery `json:"deliver"`

	Counter int64 `json:"counter"`
	// Key signs the requests. Signing is true once it has been delivered.
	Key     []byte `json:"key,omitempty"`
	Signing bool   `json:"signing,omitempty"`
	Next    []byte `json:"next,omitempty"`
	// Former holds the Web Bot Auth keys that drain, and so still sign their directory.
	Former [][]byte `json:"former,omitempty"`
	// Joining is a first key that the controller may or may not have got.
	Joining []byte `json:"joining,omitempty"`
	// Token is the hash of the token that the last join used.
	Token string `json:"token_hash,omitempty"`

	// Given is what the folder holds, or may hold.
	Given *given         `json:"given,omitempty"`
	Ended renewal.Ending `json:"ended,omitempty"`
}

type given struct {
	Info keyfolder.Info     `json:"info"`
	Kept []string           `json:"kept,omitempty"`
	To   selectors.Delivery `json:"to"`
	// Done is true once the files are written and the command has run.
	Done bool `json:"done,omitempty"`
}

// run is one turn at an identity, which no other process has meanwhile.
type run struct {
	*Signer
	memory
	identity   string
	controller *controller
	challenge  string
	signatures []directory.Signature
}

func memoryPath(dir, identity string) string {
	return filepath.Join(dir, keyfolder.SignerFolder, url.PathEscape(identity)+".json")
}

// joined gives the identities that a folder has joined, or begun to.
func joined(dir string) (identities []string, _ error) {
	entries, err := os.ReadDir(filepath.Join(dir, keyfolder.SignerFolder))
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), ".json"); ok {
			identity, _ := url.PathUnescape(name)
			identities = append(identities, identity)
		}
	}
	if len(identities) == 0 && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		err = fault.Input(fmt.Errorf("%w from %s", errNotJoined, dir), "run `keyzone join` first")
	}
	return identities, err
}

var errNotJoined = errors.New("no identity has joined")

func (s *Signer) with(ctx context.Context, identity string, work func(*run) error) error {
	path := memoryPath(s.Dir, identity)
	lock := flock.New(strings.TrimSuffix(path, ".json")+".lock", flock.SetPermissions(0o600))
	if _, err := lock.TryLockContext(ctx, 50*time.Millisecond); err != nil {
		return err
	}
	defer lock.Close()
	r := &run{Signer: s, identity: identity}
	text, err := os.ReadFile(path)
	if err == nil {
		if err = json.Unmarshal(text, &r.memory); err == nil {
			r.controller, err = newController(r.URL, r.CA, s.Transport)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fault.WithHint(fmt.Errorf("%s: %w", path, err), "if it is damaged, remove it, and run `keyzone join` with a new token")
	}
	if err := atomicfile.Inherit(lock.Path()); err != nil {
		return err
	}
	return work(r)
}

func (r *run) save() error {
	text, err := json.MarshalIndent(r.memory, "", "  ")
	return cmp.Or(err, atomicfile.WriteWith(memoryPath(r.Dir, r.identity), append(text, '\n'), atomicfile.Inherit))
}
