package store

import (
	"encoding/json"
	"math"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Entry is one line of the audit trail. The table refuses changes to a stored one.
type Entry struct {
	ID      int64     `json:"id"`
	At      time.Time `json:"at"`
	Actor   string    `json:"actor"`
	Action  string    `json:"action"`
	Subject zone.Name `json:"subject,omitempty"`
	Detail  string    `json:"detail,omitempty"`
	Reason  string    `json:"reason,omitempty"`
}

// NumberEntry gives an entry its ID, ahead of Audit.
func (tx *Tx) NumberEntry(entry *Entry) (err error) {
	entry.ID, err = tx.nextID()
	return err
}

// Audit appends numbered entries to the trail.
func (tx *Tx) Audit(entries []Entry) error {
	return insertAll(tx, "INSERT INTO audit (id, subject, data)", "", entries, func(args []any, entry Entry) ([]any, error) {
		data, err := json.Marshal(entry)
		return append(args, entry.ID, optionalName(entry.Subject), data), err
	})
}

// EntriesBefore gives up to limit entries, the newest first, with IDs below
// before (0 for no bound). subject, unless empty, picks those about one name.
func (tx *Tx) EntriesBefore(subject zone.Name, before int64, limit int) ([]Entry, error) {
	if before == 0 {
		before = math.MaxInt64
	}
	if subject == "" {
		return collect(tx, "SELECT data FROM audit WHERE id < ? ORDER BY id DESC LIMIT ?", scanJSON[Entry], before, limit)
	}
	return collect(tx, "SELECT data FROM audit WHERE subject = ? AND id < ? ORDER BY id DESC LIMIT ?", scanJSON[Entry], subject.Bare(), before, limit)
}

// Event is what the on_event hook is told. It stays stored until the hook has taken it.
type Event struct {
	ID    int64       `json:"id"`
	Event string      `json:"event"`
	At    time.Time   `json:"at"`
	Actor string      `json:"actor"`
	Names []zone.Name `json:"names"`
	// Reason is the operator's for a revocation, and the cause of a failure.
	Reason string `json:"reason,omitempty"`
}

// AddEvent queues an event.
func (tx *Tx) AddEvent(event Event) (err error) {
	if event.ID, err = tx.nextID(); err != nil {
		return err
	}
	data, err := json.Marshal(event)
	if err != nil {
		return err
	}
	return tx.exec("INSERT INTO events (id, data) VALUES (?, ?)", event.ID, data)
}

// Events gives up to limit queued events, the oldest first.
func (tx *Tx) Events(limit int) ([]Event, error) {
	return collect(tx, "SELECT data FROM events ORDER BY id LIMIT ?", scanJSON[Event], limit)
}

// CountEvents gives the length of the queue.
func (tx *Tx) CountEvents() (int, error) {
	return first(tx, "SELECT COUNT(*) FROM events", scanValue[int])
}

// DeleteEvent takes an event off the queue.
func (tx *Tx) DeleteEvent(id int64) error { return tx.exec("DELETE FROM events WHERE id = ?", id) }
