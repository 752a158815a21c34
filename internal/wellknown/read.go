package wellknown

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
)

// Source is a server that an operator has named, and so may be on a private network.
type Source struct {
	// URL is asked, under the name Host if that is set.
	URL, Host string
	// own is true for keyzone's listener, whose certificate need not name the address that it is asked at.
	own bool
}

// Get asks as a verifier does, and follows no redirect.
func (s Source) Get(ctx context.Context) (fetch.Response, error) {
	const patience, limit = 5 * time.Second, 1 << 20
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL, nil)
	if err != nil {
		return fetch.Response{}, err
	}
	request.Host, request.Header = s.Host, http.Header{"Accept": {records.DirectoryType}, "User-Agent": {"keyzone"}}
	transport := &http.Transport{DisableKeepAlives: true, DisableCompression: true, TLSClientConfig: &tls.Config{
		ServerName: (&url.URL{Host: s.Host}).Hostname(), InsecureSkipVerify: s.own,
	}}
	if !s.own {
		transport.Proxy = http.ProxyFromEnvironment
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return fetch.Response{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit))
	return fetch.Response{Status: response.StatusCode, Header: response.Header, Body: body}, err
}

// sourcesOf gives the places that show a directory. Any one will do, since all of keyzone's listeners answer from the state.
func sourcesOf(d *directory.Directory, servers []store.Server) (sources []Source) {
	authority := directory.Authority(d.Origin)
	if d.URL != "" {
		return []Source{{URL: d.URL + records.DirectoryPath, Host: authority}}
	}
	here, _ := os.Hostname()
	for _, server := range servers {
		u, err := url.Parse(server.PublicURL)
		if err != nil || u.Host == "" {
			continue
		}
		if ip := net.ParseIP(u.Hostname()); server.Host != here && (ip.IsUnspecified() || ip.IsLoopback()) {
			u.Host = net.JoinHostPort(server.Host, u.Port())
		} else if ip.IsUnspecified() {
			u.Host = net.JoinHostPort("127.0.0.1", u.Port())
		}
		sources = append(sources, Source{u.JoinPath(records.DirectoryPath).String(), authority, true})
	}
	if len(sources) == 0 && d.Dir != "" {
		return []Source{{URL: d.Origin + records.DirectoryPath}}
	}
	return sources
}

// Reading is what a directory's server shows.
type Reading struct {
	URL string
	// Keys holds each listed key, by its bytes, with the end of its signature. That is zero if verifiers would ignore the key.
	Keys   map[string]time.Time
	MaxAge uint32
	// edition is when keyzone made it, if that is known.
	edition time.Time
	// Err says why there is no list. Answered is true if the server did reply.
	Err      error
	Answered bool
}

func read(ctx context.Context, d *directory.Directory, sources []Source, now time.Time) (r Reading) {
	r.Err = errors.New("nothing serves the directory: run `keyzone serve` with `server.public`, or declare an `export`")
	for _, source := range sources {
		response, err := source.Get(ctx)
		if r.URL, r.Answered = source.URL, err == nil; r.Answered {
			err = r.take(response, directory.Authority(d.Origin), now)
		}
		if r.Err = nil; err == nil {
			break
		}
		r.Err = fmt.Errorf("%s: %w", source.URL, err)
	}
	return r
}

func (r *Reading) take(response fetch.Response, authority string, now time.Time) error {
	const unstated = 24 * time.Hour // with no max-age, each verifier keeps it as long as it likes
	if response.Status != http.StatusOK {
		return fmt.Errorf("the status is %d, on which a verifier keeps the keys that it has", response.Status)
	}
	keys, err := records.ParseDirectory(response.Body)
	if err != nil {
		return err
	}
	if got := response.Header.Get("Content-Type"); got != records.DirectoryType {
		return fmt.Errorf("the media type is %.80q, which verifiers refuse; it must be %s", got, records.DirectoryType)
	}
	r.edition, _ = time.Parse(time.RFC3339Nano, response.Header.Get(directory.EditionHeader))
	r.Keys, r.MaxAge = map[string]time.Time{}, uint32(response.Longest(unstated).Seconds())
	whole := httpsig.CheckDigest(response.Header, response.Body) == nil
	for _, key := range keys {
		until, _ := directory.SignedUntil(authority, response.Header, key.Key, now)
		if r.Keys[string(key.Key.Bytes)] = (time.Time{}); whole {
			r.Keys[string(key.Key.Bytes)] = until
		}
	}
	return nil
}

// lacks says how the reading differs from what should be served, or gives "".
func (r Reading) lacks(d *directory.Directory, now time.Time) string {
	if r.Err != nil {
		return r.Err.Error()
	}
	for _, entry := range d.Served.Keys {
		if until, listed := r.Keys[string(entry.PublicKey)]; !listed {
			return fmt.Sprintf("%s does not yet list a key of %s", r.URL, entry.Identity.Bare())
		} else if until.Before(entry.Expires) && entry.Expires.After(now) {
			return fmt.Sprintf("%s lacks the current signature of a key of %s; it must send the exported headers", r.URL, entry.Identity.Bare())
		}
	}
	if len(r.Keys) > len(d.Served.Keys) {
		return r.URL + " still lists a key that is not the directory's"
	}
	return ""
}
