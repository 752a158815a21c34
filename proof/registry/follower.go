// Package registry follows the revocation logs of SAIP Registration Entities, so that a verifier
// turns a key of any protocol away as soon as it is revoked, whatever DNS caches still hold.
//
// Make a Follower for each registry, run it, and give the List of them to a verifier as its
// Revocations, and for SAIP as its Registry. A follower believes only what the registry's key has
// signed, so the way there may lead through any web cache. It never forgets a revoked key.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof/internal/check"
)

// DefaultMaxAge is how old the latest checkpoint may be, unless Config says otherwise.
const DefaultMaxAge = time.Minute

// Config describes one registry. It needs URL and Key.
type Config struct {
	// URL is where the registry answers, and Key what `keyzone registry key` prints there.
	URL, Key string
	// Domains lists those that the registry is trusted for, each with its subdomains. If it is empty, the registry may
	// revoke any key, but supplies keys only for a domain that its name is in, or whose vendor record names it in re.
	Domains []string
	// MaxAge is how old the latest checkpoint may be before the log counts as frozen.
	MaxAge time.Duration
	// FailClosed defers the messages of those domains while the log is frozen or away for longer than MaxAge, or has raised an alarm.
	FailClosed bool
	// Dir, if set, is a folder that keeps what the follower knows across restarts.
	Dir string
	// Client defaults to one of the follower's own. Its Timeout must allow a long poll of 20 seconds.
	Client *http.Client
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Now defaults to time.Now.
	Now func() time.Time
}

// Follower keeps up with one registry's log. It is safe for concurrent use.
type Follower struct {
	config Config
	key    note.Verifier
	known  atomic.Pointer[knowledge]
	keys   *keyCache

	// syncing is held while the log is read. told is the last tree that the log was found at
	// odds with, and untold its checkpoint until the registry has taken that.
	syncing sync.Mutex
	told    tlog.Tree
	untold  []byte

	mu             sync.Mutex
	failure, alarm error
	said           string
}

// knowledge is all that has been verified. It is never changed once it is shared.
type knowledge struct {
	revlog.Checkpoint
	signed  []byte
	edge    *revlog.Edge
	revoked keySet
	// keyless holds when each record without a key of its own was revoked.
	keyless map[string]time.Time
}

// Status is how a follower stands.
type Status struct {
	Name    string
	Entries int64
	// Checkpoint is the time of the latest one. It is zero before the first.
	Checkpoint time.Time
	// Problem says why the follower may lack a revocation. It is nil if all is well.
	Problem error
	// Alarm says how the log has shrunk or forked. It stays for as long as the follower does.
	Alarm error
}

// NewFollower checks the configuration, and loads what Dir holds. It sends nothing.
func NewFollower(config Config) (*Follower, error) {
	u, err := url.Parse(config.URL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("the registry's URL is not one such as https://re.example.com, with no user and no query")
	}
	key, err := note.NewVerifier(strings.TrimSpace(config.Key))
	if err != nil {
		return nil, fmt.Errorf("the key for %s is not the line that `keyzone registry key` prints", config.URL)
	}
	if config.MaxAge = cmp.Or(config.MaxAge, DefaultMaxAge); config.MaxAge < 3*time.Second {
		return nil, errors.New("the age that a checkpoint may reach must be 3 seconds or more")
	}
	config.URL, config.Domains, config.Logger = strings.TrimRight(config.URL, "/"), slices.Clone(config.Domains), cmp.Or(config.Logger, slog.Default())
	for i, domain := range config.Domains {
		if config.Domains[i] = strings.TrimSuffix(strings.ToLower(strings.TrimSpace(domain)), "."); !check.IsName(config.Domains[i]) {
			return nil, fmt.Errorf("%q, for which %s is to be trusted, is not a domain in ASCII", domain, key.Name())
		}
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Client == nil {
		config.Client = newClient()
	}
	f := &Follower{config: config, key: key, keys: newKeyCache()}
	known, err := f.load()
	if err != nil {
		return nil, err
	}
	f.known.Store(known)
	return f, nil
}

// Sync reads the log once, up to its present end.
func (f *Follower) Sync(ctx context.Context) error { return f.sync(ctx, 0) }

// Run follows the log by long poll until ctx ends. It logs each change of the follower's status.
func (f *Follower) Run(ctx context.Context) {
	// The pauses are short, since a registry that has just come back may have a revocation to tell.
	const quick, afterFailure, longestWait = 250 * time.Millisecond, 500 * time.Millisecond, 20 * time.Second
	defer f.config.Client.CloseIdleConnections()
	for ctx.Err() == nil {
		wait, before, start := min(f.config.MaxAge/3, longestWait), f.known.Load().Tree, time.Now()
		if f.Status().Problem != nil {
			wait = 0
		}
		pause := time.Duration(0)
		if err := f.sync(ctx, wait); err != nil {
			pause = afterFailure/2 + rand.N(afterFailure/2)
		} else if f.known.Load().Tree == before { // a cache or a busy registry may not hold the request
			pause = quick - time.Since(start)
		}
		sleep(ctx, pause)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (f *Follower) sync(ctx context.Context, wait time.Duration) error {
	signed, asked, err := f.poll(ctx, wait)
	f.syncing.Lock()
	defer f.syncing.Unlock()
	if err == nil && f.known.Load().Tree == asked { // otherwise another call has been quicker
		err = f.advance(ctx, signed)
		f.tellConflict(ctx)
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	f.mu.Lock()
	f.failure = err
	f.mu.Unlock()
	return f.tellStatus()
}

// tellStatus logs a problem once, and then its end. It gives the problem.
func (f *Follower) tellStatus() error {
	status, text := f.Status(), "following the revocation log"
	if status.Problem != nil {
		text = status.Problem.Error()
	}
	if cause, ok := errors.AsType[*url.Error](status.Problem); ok {
		text = cause.Op // the rest changes with each try
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case text == f.said:
	case status.Problem == nil:
		f.config.Logger.Info(text, "registry", status.Name, "entries", status.Entries)
	case f.config.FailClosed:
		f.config.Logger.Warn("cannot follow the revocation log; once its checkpoint is too old, its senders are deferred", "registry", status.Name, "entries", status.Entries, "error", status.Problem)
	default:
		f.config.Logger.Warn("cannot follow the revocation log; going on with DNS and the revocations that are known", "registry", status.Name, "entries", status.Entries, "error", status.Problem)
	}
	f.said = text
	return status.Problem
}

// Status gives how the follower stands now.
func (f *Follower) Status() Status {
	known := f.known.Load()
	f.mu.Lock()
	defer f.mu.Unlock()
	return Status{Name: f.key.Name(), Entries: known.N, Checkpoint: known.Time, Problem: cmp.Or(f.failure, f.stale(known)), Alarm: f.alarm}
}

func (f *Follower) stale(known *knowledge) error {
	switch age := f.config.Now().Sub(known.Time); {
	case known.signed == nil:
		return errors.New("it has not been read yet")
	case age > f.config.MaxAge:
		return fmt.Errorf("it is stale or frozen: its latest checkpoint is over %s old", f.config.MaxAge)
	case age < -f.config.MaxAge:
		return errors.New("its checkpoint is from the future, so one of the two clocks is wrong")
	}
	return nil
}

// doubt gives the reason why the log cannot be relied on to hold every revocation.
func (f *Follower) doubt(known *knowledge) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := cmp.Or(f.alarm, f.stale(known)); err != nil {
		return fmt.Errorf("the revocation log of %s: %w", f.key.Name(), err)
	}
	return nil
}

func within(name, domain string) bool {
	rest, ok := strings.CutSuffix(name, domain)
	return ok && (rest == "" || rest[len(rest)-1] == '.')
}

// covers reports whether the registry is trusted to revoke at a name.
func (f *Follower) covers(name string) bool {
	return len(f.config.Domains) == 0 || slices.ContainsFunc(f.config.Domains, func(domain string) bool { return within(name, domain) })
}
