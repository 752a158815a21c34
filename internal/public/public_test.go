package public

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
	follower "github.com/keyzone/keyzone/proof/registry"
)

const site = `
registry: {name: re.example.com}
on_event: {run: ["true"]}
zones:
  example.com: {nameservers: [ns1.example.net]}
domains:
  example.com:
    saip:
      vendor: {key: true}
      agents: {bot: {}}
    uasi:
      policy: {mode: report, rua: "mailto:a@example.com,https://reports.example.com/in"}
      keys: {hooks: {}}
`

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var sample = string(must(os.ReadFile("../uasireport/testdata/report.json")))

type rig struct {
	*statetest.Site
	*handler
	http.Handler
}

// reporters has key 1 at every name of example.org, and fails elsewhere.
type reporters struct{}

func (reporters) LookupTXT(_ context.Context, name string) (proof.Answer, error) {
	if !strings.HasSuffix(name, ".example.org") {
		return proof.Answer{}, errors.New("a secret resolver timed out")
	}
	return proof.Answer{Values: []string{"v=saip1; pk=" + statetest.Public(1)}}, nil
}

func newRig(t *testing.T) rig {
	s, logger := statetest.New(t), slog.New(slog.DiscardHandler)
	s.Apply(site)
	ctx, stop := context.WithCancel(t.Context())
	h := newHandler(ctx, Options{State: s.State, Log: registry.OpenLog(ctx, s.State, logger), Logger: logger})
	h.resolvers.resolver, h.patience = reporters{}, time.Minute
	var running sync.WaitGroup
	running.Go(func() { h.Log.Run(ctx) })
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	return rig{s, h, h.routes()}
}

func (r rig) want(method, url, body string, parts ...string) http.Header {
	r.T.Helper()
	reply := httptest.NewRecorder()
	r.ServeHTTP(reply, httptest.NewRequest(method, url, strings.NewReader(body)))
	statetest.Want(r.T, fmt.Sprintf("%d: %s", reply.Code, reply.Body), parts...)
	return reply.Header()
}

func (r rig) awaitEntries(size int64) {
	r.Log.Wake()
	testenv.Eventually(r.T, "the log", func() error {
		if r.Log.Current().N != size {
			return errors.New("not read yet")
		}
		return nil
	})
}

func TestWhatACacheMayKeep(t *testing.T) {
	r := newRig(t)
	empty := fmt.Sprintf("/checkpoint?size=0&root=%x&wait=", r.Log.Current().Hash[:])
	caching := func(url, status, want string) {
		t.Helper()
		if got := r.want("GET", url, "", status).Get("Cache-Control"); !strings.Contains(got, want) {
			t.Errorf("%s: want %s, got %s", url, want, got)
		}
	}
	caching(empty+"0", "200: re.example.com\n0\n", "no-store")
	caching("/tile/8/data/000.p/1", "404", "no-store")
	caching("/key/example.crawler.bot?domain=example.com", "200: saip key 1\nbot._saip.example.com\n", "max-age=150")
	caching("http://example.com/key/example", "\n_saip.example.com\n", "max-age=150")
	r.Revoke("bot")
	caching("/key/example.crawler.bot?domain=example.com", "404", "no-store")

	// Nothing has woken the log, as when another controller has revoked. A follower that knows more must not be shown less.
	caching(fmt.Sprintf("/checkpoint?size=1&root=%064d&wait=0", 0), "200: re.example.com\n1\n", "no-store")
	caching(empty+"25", "200: re.example.com\n1\n", "max-age=1")
	caching("/tile/8/data/000.p/1", "200: bot._saip", "immutable")
	caching("/tile/8/0/000.p/1", "200", "immutable")
	caching("/tile/8/0/000.p/1?restarted=5", "200", "no-store")
	for _, url := range []string{"/tile/8/0/000", "/tile/8/data/000.p/2", "/tile/2/0/000.p/1", "/tile/8/63/x999/999", "/tile/x", "/key/a.b.%00?domain=example.com", "/key/a?domain=.."} {
		caching(url, "404", "no-store")
	}
	caching("/checkpoint?size=-1", "400", "no-store")
}

// Nothing wakes the log here, as when a command is killed after its commit, or runs on another machine.
func TestOneLookAtTheLogShowsEveryCommittedRevocation(t *testing.T) {
	r := newRig(t)
	server := httptest.NewServer(r)
	defer server.Close()
	f := must(follower.NewFollower(follower.Config{URL: server.URL, Key: must(registry.PublicKey(t.Context(), r.State)), Now: r.State.Now, Logger: r.Logger}))
	// A follower's first request has no query, and its later ones name the tree that it knows.
	for i, name := range []string{"bot", "hooks"} {
		r.Revoke(name)
		if err := f.Sync(t.Context()); err != nil || f.Status().Entries != int64(i+1) {
			t.Errorf("after %d revocations, the follower has %d entries: %v", i+1, f.Status().Entries, err)
		}
	}
	r.Apply(strings.Replace(site, "registry: {name: re.example.com}", "", 1))
	r.want("GET", "/checkpoint", "", "404")
	r.Apply(site)
	r.want("GET", "/checkpoint", "", "200: re.example.com\n2\n")
}

func TestTheLastCheckpointIsGivenWhileTheStateHangs(t *testing.T) {
	r := newRig(t)
	// A log that does not run never ends a reading.
	hanging := newHandler(t.Context(), Options{State: r.State, Log: registry.OpenLog(t.Context(), r.State, r.Logger), Logger: r.Logger})
	hanging.patience, hanging.freshPatience = time.Millisecond, time.Millisecond
	r.Handler = hanging.routes()
	r.Revoke("bot")
	r.want("GET", "/checkpoint", "", "200: re.example.com\n0\n")
	// To a follower that knows more, it would look like a log that has shrunk.
	r.want("GET", fmt.Sprintf("/checkpoint?size=1&root=%064d&wait=0", 0), "", "503")
}

func TestAFloodDelaysNeitherARevocationNorItsFollowers(t *testing.T) {
	r := newRig(t)
	server := httptest.NewServer(r)
	defer server.Close()
	f := must(follower.NewFollower(follower.Config{URL: server.URL, Key: must(registry.PublicKey(t.Context(), r.State)), Now: r.State.Now, Logger: r.Logger}))
	ctx, stop := context.WithCancel(t.Context())
	var following sync.WaitGroup
	defer following.Wait()
	defer stop()
	following.Go(func() { f.Run(ctx) })
	testenv.Eventually(t, "a long poll", func() error {
		if r.waiting.Load() == 0 {
			return errors.New("none yet")
		}
		return nil
	})

	// This is the worst that a flood can do: every rate is spent, every turn is taken, and no more long polls are held.
	for _, l := range []*lane{r.keys, r.tiles, r.paths, r.reports, r.violations, r.conflicts} {
		l.pace.SetLimit(0)
		l.pace.SetBurst(0)
		for range cap(l.turns) {
			l.turns <- struct{}{}
		}
	}
	r.waiting.Add(maxWaiting)
	for _, request := range []string{"GET /key/a.b", "GET /.well-known/uasi-keys/hooks", "GET /tile/8/0/000", "POST /uasi-reports", "POST /in", "POST /violation", "POST /conflict"} {
		if method, url, _ := strings.Cut(request, " "); r.want(method, url, "{}", "429").Get("Retry-After") == "" {
			t.Error(request, "is not told when to come back")
		}
	}
	for i, name := range []string{"bot", "hooks"} {
		r.Revoke(name)
		r.awaitEntries(int64(i + 1))
		testenv.Eventually(t, "the follower", func() error {
			if status := f.Status(); status.Entries != int64(i+1) {
				return fmt.Errorf("%+v", status)
			}
			return nil
		})
	}
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(io.WriteString(w, text))
	must(0, w.Close())
	return packed.String()
}

func TestReportsAreTakenWithinTheLimits(t *testing.T) {
	r := newRig(t)
	r.reports.pace = rate.NewLimiter(1e-9, 150) // it never fills up again
	r.want("POST", "/uasi-reports", sample, "400", "in the future")
	r.Pass(29*24*time.Hour + time.Hour) // within the sample's day
	r.want("POST", "/uasi-reports", strings.Replace(sample, "01-30T23", "02-06T23", 1), "400", "in the future")
	r.want("POST", "/uasi-reports", gzipped(sample), "200: stored\n")
	r.want("POST", "https://Reports.example.com:8443/in", sample, "200: stored before")
	r.want("POST", "https://example.com/in", sample, "404")
	r.want("POST", "https://reports.example.com/v1/revoke", sample, "404")
	r.want("POST", "/uasi-reports", strings.Replace(sample, `"example.com"`, `"example.net"`, 1), "404", "example.net is not kept here")
	r.want("POST", "/uasi-reports", "[]", "400", "must be an object")
	r.want("POST", "/uasi-reports", sample+strings.Repeat(" ", uasireport.MaxPacked), "413")
	endless := httptest.NewRecorder()
	r.ServeHTTP(endless, httptest.NewRequest(http.MethodPost, "/uasi-reports", rand.Reader))
	statetest.Want(t, endless.Body, "the body is over")
	bomb := gzipped(sample + strings.Repeat(" ", uasireport.MaxSize))
	r.want("POST", "/uasi-reports", bomb, "413", "unpacked")
	r.want("POST", "/uasi-reports", bomb, "413", "unpacked")
	r.want("POST", "/uasi-reports", sample+strings.Repeat(" ", uasireport.MaxPacked/2), "429")
	r.Replica = true
	r.want("POST", "/uasi-reports", sample, "503", "replica")
}

func TestAViolationIsVerifiedStoredAndTold(t *testing.T) {
	r := newRig(t)
	r.violations.pace.SetLimit(rate.Inf)
	now := r.State.Now().Unix()
	post := func(registryName string, key int, edit func(*revlog.Violation), parts ...string) {
		t.Helper()
		v := revlog.Violation{ID: "example.crawler.bot", Type: "scope-exceeded", Declared: "/a", Attempted: "/b\x1b[2J\n", Time: now, Record: "bot._saip.example.com", Reporter: "g._uasi.example.org"}
		edit(&v)
		v.Signature = ed25519.Sign(statetest.Key(key), v.Hash(registryName))
		r.want("POST", "/violation", string(must(json.Marshal(v))), parts...)
	}
	const name = "re.example.com"
	same := func(*revlog.Violation) {}
	post(name, 2, same, "403")
	post("re.example.net", 1, same, "403")
	post(name, 1, func(v *revlog.Violation) { v.Reporter = "g._uasi.example.net" }, "503: this cannot be answered now\n")
	post(name, 1, func(v *revlog.Violation) { v.Reporter = "www.example.org" }, "400")
	post(name, 1, func(v *revlog.Violation) { v.ID, v.Record = "a.b.c", "c._saip.example.com" }, "404")
	post(name, 1, func(v *revlog.Violation) { v.ID = "example.crawler.other" }, "400")
	post(name, 1, func(v *revlog.Violation) { v.Time -= 25 * 3600 }, "400")
	post(name, 1, func(v *revlog.Violation) { v.Type = "rudeness" }, "400")
	post(name, 1, func(v *revlog.Violation) { v.Declared = strings.Repeat("x", revlog.MaxViolation) }, "413")
	post(name, 1, same, "200: stored\n")
	post(name, 1, same, "200: stored before")
	var events []store.Event
	r.Check(r.State.Store().Read(t.Context(), func(tx *store.Tx) (err error) {
		events, err = tx.Events(10)
		return err
	}))
	if statetest.Want(t, events, "Event:violation", "Actor:g._uasi.example.org", `attempted "/b\x1b[2J\n"`); len(events) != 1 {
		t.Errorf("%+v", events)
	}
	for i := range int64(19) {
		post(name, 1, func(v *revlog.Violation) { v.Time -= i + 1 }, "200")
	}
	post(name, 1, func(v *revlog.Violation) { v.Time++ }, "429", "yet to be told")
	if conduct := must(registry.Summarise(t.Context(), r.State, "", registry.Kept))[0].Violations[0]; conduct.Reports != 20 || r.Identity("bot").Revoked {
		t.Errorf("a report has revoked the agent, or the sum is %+v", conduct)
	}
}
