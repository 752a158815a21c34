package rkdf

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// A secret that is read has the full length, and reads the same once it is written again.
func FuzzSecretFile(f *testing.F) {
	secret, err := Derive([]byte("seed"), "a._saip.example.com", "0011223344556677")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(secret.PEM())
	path := filepath.Join(f.TempDir(), File)
	read := func(t *testing.T, text []byte) (Secret, error) {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) { // overwriting would wait for the disk
			t.Fatal(err)
		}
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		return ReadFile(path)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		first, err := read(t, text)
		if err != nil {
			if bytes.Equal(text, secret.PEM()) {
				t.Fatal(err)
			}
			return
		}
		second, err := read(t, first.PEM())
		if err != nil || len(first.Master) != len(secret.Master) || second.Record != first.Record || !bytes.Equal(second.Master, first.Master) {
			t.Errorf("%+v became %+v, %v", first, second, err)
		}
	})
}
