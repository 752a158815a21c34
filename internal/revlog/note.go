package revlog

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// The paths of a registry. A tile's is that of package tlog.
const (
	CheckpointPath = "/checkpoint"
	ConflictPath   = "/conflict"
	KeyPath        = "/key/"
	ViolationPath  = "/violation"
)

// MaxNote bounds a signed checkpoint or answer.
const MaxNote = 16 << 10

const timeLayout = "2006-01-02T15:04:05.000Z07:00"

// Checkpoint is the log's state at one time.
type Checkpoint struct {
	tlog.Tree
	Time time.Time
	// Restarted is when the registry last found that it may have lost entries, if it ever has.
	Restarted time.Time
}

// Generation tells apart the tiles from before and after a restart, which a web cache would confuse.
func (c Checkpoint) Generation() string {
	if c.Restarted.IsZero() {
		return ""
	}
	return strconv.FormatInt(c.Restarted.UnixMilli(), 10)
}

// Sign gives the checkpoint as a signed note, whose origin is the key's name.
func (c Checkpoint) Sign(signer note.Signer) ([]byte, error) {
	text := fmt.Sprintf("%s\n%d\n%s\ntime %s\n", signer.Name(), c.N, c.Hash, c.Time.UTC().Format(timeLayout))
	if !c.Restarted.IsZero() {
		text += "restarted " + c.Restarted.UTC().Format(timeLayout) + "\n"
	}
	return note.Sign(&note.Note{Text: text}, signer)
}

// OpenCheckpoint checks the signature, and ignores lines that it does not know.
func OpenCheckpoint(signed []byte, key note.Verifier) (c Checkpoint, err error) {
	lines, err := open(signed, key, key.Name(), 3)
	if err != nil {
		return c, fmt.Errorf("the checkpoint %w", err)
	}
	size, sizeErr := strconv.ParseUint(lines[0], 10, 48)
	root, hashErr := tlog.ParseHash(lines[1])
	c.Tree = tlog.Tree{N: int64(size), Hash: root}
	for _, line := range lines[2:] {
		switch name, value, _ := strings.Cut(line, " "); name {
		case "time":
			c.Time, _ = time.Parse(time.RFC3339, value)
		case "restarted":
			c.Restarted, _ = time.Parse(time.RFC3339, value)
		}
	}
	if sizeErr != nil || hashErr != nil || c.Time.IsZero() {
		return Checkpoint{}, errors.New("the checkpoint lacks a size, a root or a time")
	}
	return c, nil
}

// Answer is what a registry holds at the name of one SAIP record.
type Answer struct {
	Record  string
	Expires time.Time
	// Values holds the record's TXT values. It has two during a rotation.
	Values []string
}

// answerHeading has a space, which no key's name can, so that an answer never passes for a checkpoint.
const answerHeading = "saip key 1"

// Sign gives the answer as a signed note.
func (a Answer) Sign(signer note.Signer) ([]byte, error) {
	text := fmt.Sprintf("%s\n%s\n%s\n", answerHeading, a.Record, a.Expires.UTC().Format(time.RFC3339))
	for _, value := range a.Values {
		text += strconv.QuoteToASCII(value) + "\n"
	}
	return note.Sign(&note.Note{Text: text}, signer)
}

// OpenAnswer checks the signature.
func OpenAnswer(signed []byte, key note.Verifier) (a Answer, err error) {
	lines, err := open(signed, key, answerHeading, 3)
	if err != nil {
		return a, fmt.Errorf("the answer %w", err)
	}
	a.Record = lines[0]
	a.Expires, err = time.Parse(time.RFC3339, lines[1])
	for i := 2; err == nil && i < len(lines); i++ {
		var value string
		value, err = strconv.Unquote(lines[i])
		a.Values = append(a.Values, value)
	}
	if err != nil {
		return Answer{}, errors.New("the answer's time or record is malformed")
	}
	return a, nil
}

// open gives the lines after the heading. Its error lacks a subject.
func open(signed []byte, key note.Verifier, heading string, least int) ([]string, error) {
	opened, err := note.Open(signed, note.VerifierList(key))
	if _, ok := errors.AsType[*note.UnverifiedNoteError](err); ok {
		return nil, fmt.Errorf("is signed with another key than that given for %s", key.Name())
	} else if _, ok := errors.AsType[*note.InvalidSignatureError](err); ok {
		return nil, errors.New("has a wrong signature")
	} else if err != nil {
		return nil, errors.New("is not a signed note")
	}
	lines := strings.Split(strings.TrimSuffix(opened.Text, "\n"), "\n")
	if lines[0] != heading || len(lines) <= least {
		return nil, errors.New("is a note of another kind")
	}
	return lines[1:], nil
}
