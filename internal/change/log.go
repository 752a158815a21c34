package change

import (
	"cmp"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// LogSecret is the name under which the seed of the revocation log's key is sealed.
const LogSecret = "registry/log"

// Logged says what a change has added to the revocation log.
type Logged struct {
	Registry string `json:"registry"`
	// Added counts the new entries, and First is the position of the first, from 0.
	Added int64 `json:"added"`
	First int64 `json:"first"`
}

// Logged gives what a finished change that revoked something has added. It is nil if there is no registry.
func (ch *Change) Logged() *Logged { return ch.logged }

// RestartLog notes that the revocation log may lack entries that followers have seen. Every later checkpoint says so.
func (ch *Change) RestartLog(cause string) { ch.logRestart = cause }

// restartLog does nothing in a state that has never had a log.
func (ch *Change) restartLog() error {
	sealed, err := ch.Tx.Secret(LogSecret)
	if err != nil || sealed == nil {
		return err
	}
	ch.Audit("restarted log", "", ch.logRestart, "")
	return ch.Tx.PutLog(store.Log{Restarted: ch.Now, Cause: ch.logRestart})
}

// noteKeyless has the log told what has become of an identity whose records hold no key of their own.
func (ch *Change) noteKeyless(id *Identity) {
	if slices.ContainsFunc(id.Keys, func(key selectors.Key) bool { return key.Custody == selectors.NoKey }) {
		ch.keyless = append(ch.keyless, id.Name)
	}
}

// writeLog appends this change's revocations, and all earlier ones if the log has just been turned on.
// It signs nothing, so a revocation needs the master key no more than it did.
func (ch *Change) writeLog() error {
	if ch.logRestart != "" {
		if err := ch.restartLog(); err != nil {
			return err
		}
	} else if newSettings := ch.Head.Layout == ch.Head.Commit+1; !newSettings && !ch.revoking && len(ch.keyless) == 0 {
		return nil
	}
	settings, err := ch.Tx.Settings()
	if err != nil {
		return err
	}
	log, err := ch.Tx.Log()
	on := settings.Registry.Name != ""
	if err != nil || !on && !log.Complete {
		return err
	}
	var entries []revlog.Entry
	switch {
	case on && log.Complete:
		entries, err = ch.newEntries()
	case on:
		entries, err = ch.openLog()
	}
	if err == nil && log.Complete != on {
		log.Complete = on
		err = ch.Tx.PutLog(log)
	}
	if err != nil || !on {
		return err
	}
	slices.SortStableFunc(entries, func(a, b revlog.Entry) int { return cmp.Or(a.At.Compare(b.At), strings.Compare(a.Record, b.Record)) })
	ch.logged = &Logged{Registry: settings.Registry.Name, Added: int64(len(entries))}
	if len(entries) > 0 {
		ch.logged.First, err = appendToLog(ch.Tx, entries)
	}
	return err
}

// openLog makes the log's key if there is none, and gives every revocation that the log lacks.
func (ch *Change) openLog() ([]revlog.Entry, error) {
	if err := ch.sealSeed(LogSecret); err != nil {
		return nil, err
	}
	uses, err := ch.Tx.UnloggedKeys()
	if err != nil {
		return nil, err
	}
	declared, err := ch.Tx.DeclaredIdentities()
	if err != nil {
		return nil, err
	}
	return ch.entriesFor(uses, declared)
}

func (ch *Change) newEntries() ([]revlog.Entry, error) {
	keys, seen := make([]store.Fingerprint, len(ch.barred)), map[store.Fingerprint]bool{}
	for i, use := range ch.barred {
		keys[i] = use.Key
	}
	logged, err := ch.Tx.LoggedKeys(keys...)
	if err != nil {
		return nil, err
	}
	for _, use := range logged {
		seen[use.Key] = true
	}
	uses := slices.DeleteFunc(ch.barred, func(use store.KeyUse) (again bool) {
		again, seen[use.Key] = seen[use.Key], true
		return again
	})
	keyless, err := ch.Tx.Identities(ch.keyless...)
	if err != nil {
		return nil, err
	}
	return ch.entriesFor(uses, keyless)
}

// entriesFor takes each key's record and time from its identity. A key that has none gets its name, and the present.
func (ch *Change) entriesFor(uses []store.KeyUse, keyless []*store.Identity) (entries []revlog.Entry, _ error) {
	for batch := range slices.Chunk(uses, 2000) {
		names, known := make([]zone.Name, len(batch)), map[revlog.Fingerprint]revlog.Entry{}
		for i, use := range batch {
			names[i] = use.Name
		}
		ids, err := ch.Tx.Identities(slices.Compact(slices.Sorted(slices.Values(names)))...)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			for _, entry := range revokedIn(id) {
				known[entry.Key] = entry
			}
		}
		for _, use := range batch {
			key := revlog.Fingerprint([]byte(use.Key))
			entries = append(entries, cmp.Or(known[key], revlog.Entry{Record: use.Name.Bare(), Key: key, At: ch.Now}))
		}
	}
	for _, id := range keyless {
		told := map[string]bool{}
		for _, entry := range slices.Backward(revokedIn(id)) { // a name that was revoked twice gets its latest
			if entry.Kind != revlog.Keyless || ch.Now.Sub(entry.At) > revlog.KeylessFor || told[entry.Record] {
				continue
			}
			told[entry.Record] = true
			if id.Revocation == nil {
				entry.Kind, entry.At = revlog.Reinstated, ch.Now
			}
			entries = append(entries, entry)
		}
	}
	return entries, ch.Tx.AddLoggedKeys(uses)
}

func revokedIn(id *store.Identity) (entries []revlog.Entry) {
	for _, key := range id.Keys {
		record, err := id.Spec.Owner(key.Label)
		if err != nil || key.State != selectors.Revoked {
			continue
		}
		entry := revlog.Entry{Record: record.Bare(), Kind: revlog.Keyless, At: key.Ended}
		if key.Custody != selectors.NoKey {
			entry.Kind, entry.Key = revlog.Revoked, revlog.FingerprintOf(key.PublicKey())
		}
		entries = append(entries, entry)
	}
	return entries
}

// appendToLog rewrites only the last tile of each level. It gives the size that the log had.
func appendToLog(tx *store.Tx, entries []revlog.Entry) (first int64, err error) {
	if first, err = tx.LogSize(); err != nil {
		return 0, err
	}
	edge, err := revlog.ReadEdge(first, tx.LogTile)
	if err != nil {
		return 0, err
	}
	lines, err := tx.LogTile(revlog.DataLevel, first/revlog.Width)
	for i := 0; err == nil && i < len(entries); i++ {
		line, n := entries[i].Line(), edge.Size()/revlog.Width
		lines, err = append(lines, line...), edge.Append(line, tx.PutLogTile)
		if err == nil && (edge.Size()%revlog.Width == 0 || i == len(entries)-1) {
			lines, err = nil, tx.PutLogTile(revlog.DataLevel, n, lines)
		}
	}
	if err != nil {
		return 0, err
	}
	return first, edge.Unfinished(tx.PutLogTile)
}
