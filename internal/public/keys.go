package public

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/wellknown"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

var errNoKey = refusal{http.StatusNotFound, "no such key"}

func hostOf(r *http.Request) string { return (&url.URL{Host: r.Host}).Hostname() }

// uasiKey asks the state each time, so a key is gone here as soon as its revocation is committed.
func (h *handler) uasiKey(w http.ResponseWriter, r *http.Request) error {
	if err := h.keys.enter(); err != nil {
		return err
	}
	var document wellknown.Document
	domain, hostErr := zone.ParseName(hostOf(r))
	selector, selectorErr := config.ParseLabel(records.ProtocolUASI, strings.ToLower(r.PathValue("selector")))
	if hostErr == nil && selectorErr == nil {
		if err := h.readKeys(r.Context(), func(ch *change.Change) (err error) {
			document, err = wellknown.Find(ch, domain, selector)
			return err
		}); err != nil {
			return err
		}
	}
	if document.Body == nil {
		w.Header().Set("Cache-Control", "max-age=60")
		return errNoKey
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d, must-revalidate", document.MaxAge))
	w.Header().Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(document.Body)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(document.Body))
	return nil
}

// directory sends what is stored, so no stranger makes a key sign. One with no key is still a 200, or verifiers would keep the last.
func (h *handler) directory(w http.ResponseWriter, r *http.Request) error {
	if err := h.keys.enter(); err != nil {
		return err
	}
	var d *directory.Directory
	if domain, err := zone.ParseName(hostOf(r)); err == nil {
		if err := h.readKeys(r.Context(), func(ch *change.Change) (err error) {
			d, err = ch.Tx.Directory(domain)
			return err
		}); err != nil {
			return err
		}
	}
	if d == nil {
		return refusal{http.StatusNotFound, "this host has no directory"}
	}
	for _, field := range d.Header() {
		w.Header().Set(field[0], field[1])
	}
	_, _ = w.Write(d.Served.Body()) // the client has gone
	return nil
}

// saipKey is the key registry. A cache may keep its answer, since whoever asks also follows the log.
func (h *handler) saipKey(w http.ResponseWriter, r *http.Request) error {
	edition := h.Log.Current()
	if err := cmp.Or(edition.Err, h.keys.enter()); err != nil {
		return err
	}
	var answer revlog.Answer
	var lifetime time.Duration
	if domain, err := zone.ParseName(cmp.Or(r.URL.Query().Get("domain"), hostOf(r))); err == nil {
		if err := h.readKeys(r.Context(), func(ch *change.Change) (err error) {
			answer, lifetime, err = registry.FindKey(ch, domain, r.PathValue("id"))
			return err
		}); err != nil {
			return err
		}
	}
	if len(answer.Values) == 0 {
		return errNoKey
	}
	signed, err := edition.SignAnswer(answer)
	if err == nil {
		// The answer's end is in whole seconds, and must outlast the cache's copy.
		send(w, plainText, fmt.Sprintf("max-age=%.0f, must-revalidate", lifetime.Seconds()/2), signed)
	}
	return err
}
