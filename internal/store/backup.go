package store

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
)

// A backup is backupMagic, a line with its Label in JSON, the rows of each table
// of that schema version in order of name, and the SHA-256 of all that. A table
// is a field that lists its columns, its values row by row, and tagEnd. A value
// is a tag, and then a varint, or a varint length and that many bytes.
const (
	backupPrefix = "keyzone backup "
	backupMagic  = backupPrefix + "1\n"
)

const (
	tagEnd byte = iota
	tagNull
	tagInteger
	tagText
	tagBlob
)

// Label describes a backup.
type Label struct {
	Schema  int       `json:"schema"`
	Created time.Time `json:"created"`
	// MasterKey is the ID of the key that its secrets are sealed under; empty if it has none.
	MasterKey string `json:"master_key"`
}

func (t table) heading() string { return t.Name + ":" + strings.Join(t.Columns, ",") }

// Backup streams one consistent view of the state. It holds up no writer.
func (s *Store) Backup(ctx context.Context, out io.Writer, now time.Time) (label Label, err error) {
	err = s.Read(ctx, func(tx *Tx) error {
		label, err = tx.backup(out, migrations, now)
		return err
	})
	return label, err
}

func (tx *Tx) backup(out io.Writer, steps []migration, now time.Time) (Label, error) {
	head, err := tx.Head()
	if err != nil {
		return Label{}, err
	}
	label := Label{Schema: len(steps), Created: now, MasterKey: head.MasterKey}
	tables, err := tablesAfter(tx.ctx, steps)
	if err != nil {
		return label, err
	}
	sum := sha256.New()
	w := bufio.NewWriterSize(io.MultiWriter(out, sum), 1<<18) // it keeps its first error for Flush
	_, _ = w.WriteString(backupMagic)
	if err := json.NewEncoder(w).Encode(label); err != nil {
		return label, err
	}
	write := func(values row) error {
		encoded, err := appendRow(w.AvailableBuffer(), values)
		if err == nil {
			_, err = w.Write(encoded)
		}
		return err
	}
	for _, t := range tables {
		if err := write(row{t.heading()}); err != nil {
			return label, err
		}
		if err := t.each(tx, write); err != nil {
			return label, err
		}
		_ = w.WriteByte(tagEnd)
	}
	if err := w.Flush(); err != nil {
		return label, err
	}
	_, err = out.Write(sum.Sum(nil))
	return label, err
}

func appendRow(b []byte, values row) ([]byte, error) {
	for _, value := range values {
		switch value := value.(type) {
		case nil:
			b = append(b, tagNull)
		case int64:
			b = binary.AppendVarint(append(b, tagInteger), value)
		case string:
			b = append(binary.AppendVarint(append(b, tagText), int64(len(value))), value...)
		case []byte:
			b = append(binary.AppendVarint(append(b, tagBlob), int64(len(value))), value...)
		default:
			return nil, damaged(fmt.Errorf("a column holds a %T", value))
		}
	}
	return b, nil
}

// IsBackup reports whether a file starts as a backup does.
func IsBackup(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, len(backupPrefix))
	_, err = io.ReadFull(file, start)
	return err == nil && string(start) == backupPrefix
}

// BackupFile is a backup whose checksum is right.
type BackupFile struct {
	Label
	// Commit is the last write that it holds, once it is staged. The staged store counts its own as well.
	Commit int64
	rows   *io.SectionReader
}

var errBadBackup = errors.New("the backup's rows do not parse")

// CheckBackup reads a whole backup, and refuses one that is cut short, damaged or too new.
func CheckBackup(file io.ReaderAt, size int64) (*BackupFile, error) {
	const maxLabel = 4096
	start, err := io.ReadAll(io.NewSectionReader(file, 0, min(size, maxLabel)))
	switch {
	case err != nil:
		return nil, err
	case !bytes.HasPrefix(start, []byte(backupPrefix)):
		return nil, fault.WithHint(errors.New("it is not a keyzone backup"), "name a file that `keyzone backup` wrote")
	}
	body, sum, stored := max(size-sha256.Size, 0), sha256.New(), make([]byte, sha256.Size)
	if _, err := io.Copy(sum, io.NewSectionReader(file, 0, body)); err != nil {
		return nil, err
	}
	if n, _ := file.ReadAt(stored, body); !bytes.Equal(stored[:n], sum.Sum(nil)) {
		return nil, fault.WithHint(errors.New("the backup is cut short or damaged: its checksum does not match"), "nothing was changed; use another copy")
	}
	backup := &BackupFile{}
	rest, known := bytes.CutPrefix(start, []byte(backupMagic))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	offset := int64(len(backupMagic) + len(line) + 1)
	if known && (json.Unmarshal(line, &backup.Label) != nil || backup.Schema < 1 || offset > body) {
		return nil, errors.New("the backup's label does not parse")
	}
	if !known || backup.Schema > len(migrations) {
		return nil, fault.WithHint(errors.New("the backup was written by a newer keyzone"), "upgrade keyzone")
	}
	backup.rows = io.NewSectionReader(file, offset, body-offset)
	return backup, nil
}

// Stage loads the backup into a scratch store, at the schema that it was written
// with, and migrates that. discard closes the store and removes it.
func (b *BackupFile) Stage(ctx context.Context) (staged *Store, discard func(), err error) {
	return b.stage(ctx, migrations)
}

func (b *BackupFile) stage(ctx context.Context, steps []migration) (staged *Store, discard func(), err error) {
	folder, err := os.MkdirTemp("", "keyzone-restore-")
	if err != nil {
		return nil, nil, err
	}
	path := filepath.Join(folder, DatabaseFile)
	if err = os.WriteFile(path, nil, 0o600); err == nil {
		staged, err = connectSQLite(path)
	}
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(folder))
	}
	discard = func() { _, _ = staged.Close(), os.RemoveAll(folder) }
	if err = staged.createWith(ctx, steps[:b.Schema], b.load); err == nil {
		err = staged.migrate(ctx, steps, false)
	}
	if err != nil {
		discard()
		return nil, nil, err
	}
	return staged, discard, nil
}

// createWith gives an empty store its schema and its rows in one transaction.
func (s *Store) createWith(ctx context.Context, steps []migration, fill func(*Tx, []table) error) error {
	tables, err := tablesAfter(ctx, steps)
	if err != nil {
		return err
	}
	return s.write(ctx, func(tx *Tx) error {
		if version, err := s.engine.schemaVersion(tx); err != nil {
			return err
		} else if version != 0 {
			return errStateAppeared
		}
		if err := tx.takeSteps(append(slices.Clone(steps), func(tx *Tx) error { return tx.ExpectBulk(WholeState, false) })); err != nil {
			return err
		}
		if err := fill(tx, tables); err != nil {
			return err
		}
		return s.engine.setSchemaVersion(tx, len(steps))
	})
}

func (b *BackupFile) load(tx *Tx, tables []table) error {
	r := bufio.NewReaderSize(io.NewSectionReader(b.rows, 0, b.rows.Size()), 1<<18)
	for _, t := range tables {
		heading, err := b.readRow(r, 1)
		if err != nil || heading == nil {
			return errBadBackup
		}
		if text, _ := heading[0].(string); text != t.heading() {
			return fmt.Errorf("the backup does not hold the table %s as schema version %d has it", t.Name, b.Schema)
		}
		if err := t.fill(tx, func(add func(row) error) error {
			for {
				values, err := b.readRow(r, len(t.Columns))
				if err != nil || values == nil {
					return err
				}
				if err := add(values); err != nil {
					return err
				}
			}
		}); err != nil {
			return err
		}
	}
	if _, err := r.ReadByte(); !errors.Is(err, io.EOF) {
		return errBadBackup
	}
	head, err := tx.Head()
	if err == nil {
		b.Commit = head.Commit
	}
	return err
}

// readRow gives nil at the end of a table.
func (b *BackupFile) readRow(r *bufio.Reader, columns int) (row, error) {
	values := make(row, columns)
	for i := range values {
		tag, err := r.ReadByte()
		switch {
		case err != nil || tag > tagBlob || tag == tagEnd && i > 0:
			return nil, errBadBackup
		case tag == tagEnd:
			return nil, nil
		case tag == tagNull:
			continue
		}
		number, err := binary.ReadVarint(r)
		if err != nil || tag != tagInteger && (number < 0 || number > min(b.rows.Size(), math.MaxInt32)) {
			return nil, errBadBackup
		}
		if tag == tagInteger {
			values[i] = number
			continue
		}
		data := make([]byte, number)
		if _, err := io.ReadFull(r, data); err != nil {
			return nil, errBadBackup
		}
		if values[i] = data; tag == tagText {
			values[i] = string(data)
		}
	}
	return values, nil
}
