package change

import (
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Audit adds an entry to the trail.
func (ch *Change) Audit(action string, subject zone.Name, detail, reason string) {
	ch.entries = append(ch.entries, store.Entry{At: ch.Now, Actor: ch.actor, Action: action, Subject: subject, Detail: detail, Reason: reason})
}

// AuditNumbered is Audit for an entry that rows refer to. It gives the entry's ID.
func (ch *Change) AuditNumbered(action string, subject zone.Name, detail, reason string) (int64, error) {
	ch.Audit(action, subject, detail, reason)
	entry := &ch.entries[len(ch.entries)-1]
	err := ch.Tx.NumberEntry(entry)
	return entry.ID, err
}

// Event notes something for the hook. Like events of one change become one, with all their names.
func (ch *Change) Event(kind string, name zone.Name, reason string) {
	if last := len(ch.events) - 1; last >= 0 && ch.events[last].Event == kind && ch.events[last].Reason == reason {
		ch.events[last].Names = append(ch.events[last].Names, name)
		return
	}
	ch.events = append(ch.events, store.Event{Event: kind, At: ch.Now, Actor: ch.actor, Names: []zone.Name{name}, Reason: reason})
}

func (ch *Change) queueEvents() error {
	if len(ch.events) == 0 {
		return nil
	}
	settings, err := ch.Tx.Settings()
	for i := 0; err == nil && !settings.OnEvent.IsZero() && i < len(ch.events); i++ {
		err = ch.Tx.AddEvent(ch.events[i])
	}
	return err
}
