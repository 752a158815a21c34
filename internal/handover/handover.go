// Package handover puts one key in its signer's folder, and runs the command that tells the
// signer. The controller does that for the keys that it holds, and a remote signer for its own.
package handover

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/keyfolder"
)

// Event is what the command is told has happened.
type Event string

// The events.
const (
	Delivered Event = "delivered"
	Revoked   Event = "revoked"
	Removed   Event = "removed"
)

// Switch is one key on its way to a signer.
type Switch struct {
	// From is where the signer's last key is.
	To, From keyfolder.Folder
	// Fallback, if set, is what the signer keeps if the command fails.
	Key, Fallback *keyfolder.Key
	// Kept lists the other labels whose files stay beside tables.
	Kept []string
	// WorkDir is where the command runs.
	WorkDir string
}

// Do may be repeated, from any point at which it was cut off.
func (s Switch) Do(ctx context.Context) error {
	identity, sameDir := s.Key.Identity, s.From.Dir == s.To.Dir
	sameKeyDir := s.From.KeyDir(identity) == s.To.KeyDir(identity)
	if sameDir && sameKeyDir && s.From.Format != s.To.Format {
		if err := s.From.Remove(identity, nil); err != nil {
			return err
		}
	}
	if err := s.To.Write(*s.Key, s.Kept); err != nil {
		return err
	}
	if err := Tell(ctx, s.To, s.Key.Info, Delivered, s.WorkDir); err != nil {
		if s.Fallback != nil { // the signer may have read the new tables, so the new file stays
			return errors.Join(err, s.To.Write(*s.Fallback, append(slices.Clip(s.Kept), s.Key.Label)))
		}
		return err
	}
	if !sameKeyDir {
		return s.From.Remove(identity, nil)
	}
	return nil
}

// Tell runs the folder's command, if it has one.
func Tell(ctx context.Context, to keyfolder.Folder, key keyfolder.Info, event Event, workDir string) error {
	if len(to.Run) == 0 {
		return nil
	}
	info, _ := json.Marshal(key) // it always marshals
	return command.Run(ctx, command.Spec{Args: to.Run, Dir: workDir, Stdin: info, Timeout: time.Minute, Env: []string{
		"KEYZONE_EVENT=" + string(event), "KEYZONE_DIR=" + to.Dir, "KEYZONE_IDENTITY=" + key.Identity, "KEYZONE_DOMAIN=" + key.Domain, "KEYZONE_LABEL=" + key.Label,
	}})
}
