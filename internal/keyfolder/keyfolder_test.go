package keyfolder

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

func at(dir string) Folder { return For("", "", selectors.Delivery{Dir: dir}) }

func newKey(t *testing.T, identity string) Key {
	public, private, err := keystore.Generate(records.Ed25519, 0, t.Context().Err)
	if err != nil {
		t.Fatal(err)
	}
	return Key{Info: Info{Identity: identity, Algorithm: records.Ed25519, PublicKey: public.Bytes}, Private: private}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAReaderNeverGetsHalfOfASwitch(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "folder")
	keys := []Key{newKey(t, "a"), newKey(t, "a")}
	must(t, at(dir).Write(keys[0], nil))
	written := make(chan error)
	go func() {
		var err error
		for i := 0; i < 200 && err == nil; i++ {
			err = at(dir).Write(keys[i%2], nil)
		}
		written <- err
	}()
	for {
		select {
		case err := <-written:
			must(t, err)
			if entries, _ := os.ReadDir(dir); len(entries) != 4 {
				t.Fatalf("old keys are left: %v", entries)
			}
			return
		default:
			_, err := Read(dir) // it checks that the two halves match
			must(t, err)
		}
	}
}

func TestOnlyKeyzonesOwnFilesAreTouched(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, keyFile), []byte("someone's key"), 0o600))
	if err := at(dir).Write(newKey(t, "a"), nil); err == nil || !strings.Contains(err.Error(), "is in the way") {
		t.Fatalf("got %v", err)
	}
	must(t, os.Rename(filepath.Join(dir, keyFile), filepath.Join(dir, "other.pem")))
	must(t, at(dir).Write(newKey(t, "a"), nil))
	for _, name := range []string{keyFile, InfoFile} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode() != 0o600 {
			t.Fatalf("%s: %v, %v", name, info, err)
		}
	}
	must(t, at(dir).Remove("b", nil))
	_, err := Read(dir)
	must(t, err)
	must(t, at(dir).Remove("a", nil))
	must(t, at(dir).Remove("a", nil))
	if entries, _ := os.ReadDir(dir); len(entries) != 1 || entries[0].Name() != "other.pem" {
		t.Fatalf("the folder holds %v", entries)
	}
}
