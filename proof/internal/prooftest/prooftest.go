// Package prooftest holds the fixtures that the proof packages' tests share.
package prooftest

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"testing"
	"time"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
)

// World is a DNS and a clock that a test changes at will.
type World struct {
	// TXT holds the values at each name. The lone value Down or Bogus makes the look-up fail.
	TXT      map[string][]string
	Security proof.Security
	ZeroTTL  bool
	Time     time.Time
}

// The values that stand for a failure.
const (
	Down  = "down"
	Bogus = "bogus"
)

// New gives a secure, empty world.
func New() *World {
	return &World{TXT: map[string][]string{}, Security: proof.Secure, Time: time.Unix(1_800_000_000, 0)}
}

// Set replaces the values at a name.
func (w *World) Set(name string, values ...string) { w.TXT[name] = values }

// Config has a verifier live in the world.
func (w *World) Config() proof.Config {
	return proof.Config{Resolver: w, Now: func() time.Time { return w.Time }}
}

// LookupTXT implements proof.Resolver.
func (w *World) LookupTXT(_ context.Context, name string) (proof.Answer, error) {
	values := w.TXT[name]
	switch {
	case len(values) == 1 && values[0] == Down:
		return proof.Answer{}, errors.New("timed out")
	case len(values) == 1 && values[0] == Bogus:
		return proof.Answer{}, proof.ErrBogus
	}
	return proof.Answer{Values: values, Security: w.Security, ZeroTTL: w.ZeroTTL, NXDomain: len(values) == 0}, nil
}

// Key gives the same Ed25519 key for the same number.
func Key(number byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{number}, ed25519.SeedSize))
}

// Public gives the half of a key that a record holds.
func Public(key crypto.Signer) records.PublicKey { return Must(records.FromCrypto(key.Public())) }

// Must panics on an error in a test's own set-up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Want demands a result and an action, and that only a pass is proved.
func Want(t testing.TB, got proof.Verdict, result proof.Result, action proof.Action) {
	t.Helper()
	if got.Result != result || got.Action != action || got.Proved && result != proof.Pass {
		t.Errorf("want %s and %s, got %+v", result, action, got)
	}
}
