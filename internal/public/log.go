package public

import (
	"context"
	"encoding/hex"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/revlog"
)

const (
	plainText = "text/plain; charset=utf-8"
	// longestWait is below the 30 seconds after which many proxies give up.
	longestWait = 25 * time.Second
)

func send(w http.ResponseWriter, mediaType, caching string, body []byte) {
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.Header().Set("Cache-Control", caching)
	_, _ = w.Write(body) // the client may have gone
}

// checkpoint has no rate that a flood could spend. All requests share their readings of the state.
func (h *handler) checkpoint(w http.ResponseWriter, r *http.Request) (err error) {
	var known tlog.Tree
	var wait time.Duration
	polls := r.URL.Query().Has("size")
	if polls {
		if known, wait, err = parsePoll(r); err != nil {
			return badRequest(err)
		}
	}
	edition, err := h.await(w, r, known, wait)
	if err != nil {
		return err
	} else if edition.Err != nil {
		return edition.Err
	}
	caching := "max-age=1"
	if polls && edition.N <= known.N { // a copy of this would hide the next revocation
		caching = "no-store"
	}
	send(w, plainText, caching, edition.Signed)
	return nil
}

func parsePoll(r *http.Request) (known tlog.Tree, wait time.Duration, _ error) {
	query := r.URL.Query()
	size, sizeErr := strconv.ParseUint(query.Get("size"), 10, 48)
	root, rootErr := hex.DecodeString(query.Get("root"))
	seconds, waitErr := strconv.ParseUint(query.Get("wait"), 10, 31)
	if sizeErr != nil || rootErr != nil || len(root) != tlog.HashSize || waitErr != nil {
		return known, 0, errors.New("a long poll needs size, root in hex, and wait in seconds")
	}
	return tlog.Tree{N: int64(size), Hash: tlog.Hash(root)}, min(time.Duration(seconds)*time.Second, longestWait), nil
}

// await does not hold a request while too many wait. Its follower then asks again and again, and is hardly later.
func (h *handler) await(w http.ResponseWriter, r *http.Request, known tlog.Tree, wait time.Duration) (*registry.Edition, error) {
	defer h.waiting.Add(-1)
	busy := h.waiting.Add(1) > maxWaiting
	if known.N > h.Log.Current().N {
		// Another controller may have shown those entries, and a checkpoint without them would look like a log that has shrunk.
		if err := h.reread(r.Context(), h.patience); err != nil {
			return nil, err
		}
	} else if wait == 0 && !busy {
		// This client may not ask again. If the state is slow, the last checkpoint's time tells how old it is.
		_ = h.reread(r.Context(), h.freshPatience)
	}
	if busy {
		wait = 0
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(wait + 10*time.Second))
	ctx, cancel := context.WithTimeout(r.Context(), wait)
	defer cancel()
	defer context.AfterFunc(h.stopping, cancel)()
	return h.Log.Await(ctx, known), nil
}

func (h *handler) reread(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return h.Log.Reread(ctx)
}

// tile gives the last tiles from memory, with no limit on their rate. A replica with no master key has the others too.
func (h *handler) tile(w http.ResponseWriter, r *http.Request) error {
	notFound, edition := refusal{http.StatusNotFound, "no such tile"}, h.Log.Current()
	tile, err := tlog.ParseTilePath(strings.TrimPrefix(r.URL.Path, "/"))
	if errors.Is(edition.Err, registry.ErrOff) || err != nil || tile.H != revlog.Height {
		return notFound
	}
	data := edition.HotTile(tile)
	if data == nil {
		if err := h.tiles.enter(); err != nil {
			return err
		}
		if err := h.read(r.Context(), h.tiles, func(ch *change.Change) (err error) {
			data, err = registry.Tile(ch.Tx, tile)
			return err
		}); err != nil {
			return err
		}
	}
	if data == nil {
		return notFound
	}
	mediaType, caching := "application/octet-stream", "max-age=31536000, immutable"
	if tile.L == revlog.DataLevel {
		mediaType = plainText
	}
	if edition.Err != nil || r.URL.Query().Get("restarted") != edition.Generation() {
		caching = "no-store"
	}
	send(w, mediaType, caching, data)
	return nil
}

// conflict takes a checkpoint that a follower finds the log at odds with.
func (h *handler) conflict(w http.ResponseWriter, r *http.Request) error {
	edition := h.Log.Current()
	if edition.Err != nil {
		return edition.Err
	}
	body, err := h.receive(w, r, h.conflicts, revlog.MaxNote)
	if err != nil {
		return err
	}
	shown, err := edition.OpenCheckpoint(body)
	if err != nil {
		return badRequest(err)
	}
	// The follower waits only a moment, and the finding must be stored in any case.
	return h.turn(context.WithoutCancel(r.Context()), h.conflicts, func(ctx context.Context) error {
		lost, err := h.Log.TakeConflict(ctx, shown)
		if lost && err == nil {
			h.Logger.Error("a follower has shown that the revocation log has lost entries, so the state went back in time; run `keyzone recover`", "entries_then", shown.N)
		}
		return err
	})
}
