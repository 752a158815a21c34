package store

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"time"

	"github.com/keyzone/keyzone/internal/revlog"
)

// Log is what is known of the revocation log beside its tiles.
type Log struct {
	// Complete is true while every revoked key is known to be in the log.
	Complete bool `json:"complete,omitempty"`
	// Restarted is when it was last found that the log may have lost entries, and Cause how.
	Restarted time.Time `json:"restarted,omitzero"`
	Cause     string    `json:"cause,omitempty"`
}

// Log gives the zero value if there has never been a log.
func (tx *Tx) Log() (Log, error) { return readMeta[Log](tx, "log") }

// PutLog stores it.
func (tx *Tx) PutLog(log Log) error { return writeMeta(tx, "log", log) }

// LogSize gives the number of entries.
func (tx *Tx) LogSize() (int64, error) {
	return first(tx, "SELECT n, length(data) FROM log_tiles WHERE level = 0 ORDER BY n DESC LIMIT 1", func(rows *sql.Rows) (int64, error) {
		var n, length int64
		err := rows.Scan(&n, &length)
		return n*revlog.Width + length/sha256.Size, err
	})
}

// LogTile is a revlog.TileReader.
func (tx *Tx) LogTile(level int, n int64) ([]byte, error) {
	return first(tx, "SELECT data FROM log_tiles WHERE level = ? AND n = ?", scanValue[[]byte], level, n)
}

// PutLogTile stores a tile, in place of its shorter form.
func (tx *Tx) PutLogTile(level int, n int64, data []byte) error {
	return tx.exec("INSERT INTO log_tiles (level, n, data) VALUES (?, ?, ?) ON CONFLICT (level, n) DO UPDATE SET data = excluded.data", level, n, data)
}

// LoggedKeys gives those of the keys that are in the log.
func (tx *Tx) LoggedKeys(keys ...Fingerprint) ([]KeyUse, error) {
	return tx.keyUses("SELECT fingerprint, '', 0 FROM logged_keys", keys)
}

// UnloggedKeys gives the revoked keys that are not in the log.
func (tx *Tx) UnloggedKeys() ([]KeyUse, error) {
	return collect(tx, "SELECT fingerprint, identity, 0 FROM revoked_keys r WHERE NOT EXISTS (SELECT 1 FROM logged_keys l WHERE l.fingerprint = r.fingerprint)", scanKeyUse)
}

// AddLoggedKeys notes keys that have entered the log.
func (tx *Tx) AddLoggedKeys(uses []KeyUse) error {
	return insertAll(tx, "INSERT INTO logged_keys (fingerprint)", "", uses, func(args []any, use KeyUse) ([]any, error) {
		return append(args, []byte(use.Key)), nil
	})
}

// logContinues reports whether this log begins with all of another's entries.
func (tx *Tx) logContinues(other *Tx) (bool, error) {
	for n := int64(0); ; n++ {
		theirs, err := other.LogTile(0, n)
		if err != nil || theirs == nil {
			return err == nil, err
		}
		if own, err := tx.LogTile(0, n); err != nil || !bytes.HasPrefix(own, theirs) {
			return false, err
		}
	}
}
