package registry

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof/internal/check"
)

const requestTimeout = 10 * time.Second

func newClient() *http.Client {
	return &http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: tilesAtOnce, IdleConnTimeout: 5 * time.Second},
		// Only the listed address is ever asked.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Refusal is a registry's answer with a status other than 2xx.
type Refusal struct {
	Status int
	// Text is the start of the body, quoted.
	Text string
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("the registry answered %d: %s", r.Status, r.Text)
}

// Temporary reports whether the same request may work later.
func (r *Refusal) Temporary() bool { return r.Status == http.StatusTooManyRequests || r.Status >= 500 }

// call is one request. It is a POST if it has a body.
type call struct {
	path      string
	query     url.Values
	body      []byte
	mediaType string
	// The reply may have limit bytes, and is read into reply if that is set.
	limit   int64
	reply   *bytes.Buffer
	timeout time.Duration
}

func (f *Follower) send(ctx context.Context, c call) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	method, address := http.MethodGet, f.config.URL+c.path
	if c.body != nil {
		method = http.MethodPost
	}
	if len(c.query) > 0 {
		address += "?" + c.query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, address, bytes.NewReader(c.body))
	if err != nil {
		return nil, err
	}
	if request.Header.Set("User-Agent", "keyzone"); c.body != nil {
		request.Header.Set("Content-Type", c.mediaType)
	}
	response, err := f.config.Client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if c.reply == nil {
		c.reply = &bytes.Buffer{}
	}
	c.reply.Reset()
	_, err = c.reply.ReadFrom(io.LimitReader(response.Body, c.limit+1))
	switch {
	case response.StatusCode/100 != 2:
		return nil, &Refusal{response.StatusCode, check.Quote(strings.TrimSpace(c.reply.String()))}
	case err != nil:
		return nil, err
	case int64(c.reply.Len()) > c.limit:
		return nil, fmt.Errorf("the reply to %s is over %d bytes", c.path, c.limit)
	}
	return c.reply.Bytes(), nil
}

// poll gives the registry's checkpoint, once that differs from the known tree or the wait is over. It also gives that tree.
func (f *Follower) poll(ctx context.Context, wait time.Duration) (signed []byte, asked tlog.Tree, err error) {
	known, query := f.known.Load(), url.Values{}
	if known.signed != nil {
		query = url.Values{"size": {strconv.FormatInt(known.N, 10)}, "root": {fmt.Sprintf("%x", known.Hash[:])}, "wait": {strconv.Itoa(int(wait.Seconds()))}}
	}
	signed, err = f.send(ctx, call{path: revlog.CheckpointPath, query: query, limit: revlog.MaxNote, timeout: wait + min(requestTimeout, f.config.MaxAge)})
	return signed, known.Tree, err
}

// tile tries again when the registry is busy, so that one refusal does not waste a long catch-up.
func (f *Follower) tile(ctx context.Context, of revlog.Checkpoint, tile tlog.Tile, into *bytes.Buffer) (data []byte, err error) {
	const tries = 5
	c := call{path: "/" + tile.Path(), limit: revlog.Width * revlog.MaxEntry, reply: into, timeout: requestTimeout}
	if generation := of.Generation(); generation != "" {
		c.query = url.Values{"restarted": {generation}}
	}
	for try := 1; ; try++ {
		if data, err = f.send(ctx, c); try == tries || !isBusy(err) {
			return data, err
		}
		sleep(ctx, time.Duration(try)*100*time.Millisecond)
	}
}
