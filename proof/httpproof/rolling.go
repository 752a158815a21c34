package httpproof

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
)

// Sequences keeps a SAIP agent's place among its rolling keys (SAIP §7), for each origin that it sends to.
// It is safe for concurrent use, also by several processes.
type Sequences struct{ counters *rkdf.Counters }

// OpenSequences keeps them in a folder. That must outlast the process: a receiver does not take an agent back that has lost its place.
func OpenSequences(dir string) (*Sequences, error) {
	counters, err := rkdf.OpenCounters(dir)
	if err != nil {
		return nil, err
	}
	return &Sequences{counters}, nil
}

const (
	// maxStep is the largest window of SAIP §7.2. No honest receiver sends a client further.
	maxStep = 10
	// maxResent bounds a body that is held so that its request can be sent again.
	maxResent = 1 << 20
)

// roll signs with the next rolling key. A receiver drops every key before one that it has taken,
// so a request waits until the one before it has its response's headers.
func (t *Transport) roll(r *http.Request) (response *http.Response, err error) {
	secret, err := t.sharedSecret()
	out := r.Clone(r.Context())
	if err == nil {
		err = holdBody(out)
	}
	if err != nil {
		closeBody(out)
		return nil, err
	}
	for try := 1; ; try++ {
		var sent, moved bool
		stored := t.Sequences.counters.Advance(r.Context(), secret, fmt.Sprint(origin(r.URL)), func(sequence uint64) uint64 {
			options := t.SignOptions
			options.rolling, sent = &saip.RollingKey{Master: secret, Sequence: sequence}, true
			if response, err = t.send(out, options); err != nil { //nolint:bodyclose // the caller gets it
				return sequence // with no response, the same key is used again (SAIP §9.1)
			}
			next, _ := strconv.ParseUint(response.Header.Get(saip.NextSequenceHeader), 10, 64)
			if moved = next > sequence && next-sequence <= maxStep; !moved {
				return sequence
			}
			return next
		})
		switch {
		case !sent:
			closeBody(out)
			return nil, fmt.Errorf("finding the next rolling key: %w", stored)
		case err != nil:
			return nil, err
		case stored != nil: // the receiver tells the next request where to go on
			slog.Warn("the next rolling key could not be stored", "error", stored)
		case try == 1 && moved && response.StatusCode == http.StatusForbidden && response.Header.Get(saip.ReusedHeader) != "" && rewind(out):
			// An earlier response was lost. This request was turned away unread, and now has the right key.
			_ = response.Body.Close()
			continue
		}
		response.Request = r
		return response, nil
	}
}

func (t *Transport) sharedSecret() ([]byte, error) {
	key, owner, err := t.currentKey()
	if err == nil && (owner.Protocol != records.ProtocolSAIP || len(key.Secret) == 0) {
		err = fmt.Errorf("%s has no RKDF secret; it must be a SAIP agent with `rkdf: true`", key.Record)
	}
	return key.Secret, err
}

func holdBody(r *http.Request) error {
	if r.GetBody != nil || r.ContentLength <= 0 || r.ContentLength > maxResent {
		return nil
	}
	body, err := bufferBody(r, maxResent)
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	return err
}

// rewind reports whether a request that has been sent can be sent again.
func rewind(r *http.Request) bool {
	if r.Body == nil || r.Body == http.NoBody {
		return true
	} else if r.GetBody == nil {
		return false
	}
	var err error
	r.Body, err = r.GetBody()
	return err == nil
}
