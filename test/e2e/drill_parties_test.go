package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
)

const partyVariable = "KEYZONE_DRILL_PARTY"

// party tells a copy of the test binary what to be: a receiver if it has a Resolver, or else a sender.
type party struct {
	Resolver, Folder string
	Receiver         endpoint
}

type endpoint struct {
	URL         string
	Certificate []byte
}

// A party takes over before TestMain, and ends when its standard input does.
func init() {
	var p party
	if json.Unmarshal([]byte(os.Getenv(partyVariable)), &p) != nil {
		return
	}
	play := p.send
	if p.Resolver != "" {
		play = p.receive
	}
	go func() {
		if err := play(json.NewEncoder(os.Stdout)); err != nil {
			log.Fatal(err)
		}
	}()
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

// receive serves HTTPS behind the middleware, and replies with the identity and the body.
func (p party) receive(out *json.Encoder) error {
	resolver, err := proof.NewResolver(proof.ResolverConfig{Servers: []string{p.Resolver}, Timeout: time.Minute})
	if err != nil {
		return err
	}
	verifier, err := httpproof.NewVerifier(httpproof.Options{
		Config: proof.Config{Resolver: resolver},
		SAIP:   saip.Options{Vendors: map[string]string{"example": "example.com"}},
	})
	if err != nil {
		return err
	}
	server := httptest.NewTLSServer(verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		who, _ := httpproof.Identity(r.Context())
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %s", who.Record, who.Security, body)
	})))
	return out.Encode(endpoint{server.URL, server.Certificate().Raw})
}

// send reports one signed request after another.
func (p party) send(out *json.Encoder) error {
	certificate, err := x509.ParseCertificate(p.Receiver.Certificate)
	if err != nil {
		return err
	}
	roots, keys := x509.NewCertPool(), &watchedKeys{KeySource: httpproof.Folder(p.Folder)}
	roots.AddCert(certificate)
	client := &http.Client{Transport: &httpproof.Transport{Keys: keys, Base: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}}
	for {
		start := time.Now()
		response, err := client.Post(p.Receiver.URL+"/orders?page=2", "text/plain", strings.NewReader("ping"))
		if err != nil {
			return err
		}
		reply, _ := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err := out.Encode(attempt{start, time.Now(), keys.last, string(reply), response.StatusCode}); err != nil {
			return err
		}
	}
}

// watchedKeys notes which key signs, since SAIP changes it under one name.
type watchedKeys struct {
	httpproof.KeySource
	last string
}

func (w *watchedKeys) Current() (httpproof.Key, error) {
	key, err := w.KeySource.Current()
	if err != nil {
		return key, err
	}
	public, err := records.FromCrypto(key.Signer.Public())
	w.last = public.Fingerprint()
	return key, err
}

// attempt is one signed request, and its fate.
type attempt struct {
	Start, End time.Time
	Key, Reply string
	Status     int
}

func (a attempt) String() string {
	return fmt.Sprintf("at %s with key %.16s: %d %s", a.Start.Format(time.StampMilli), a.Key, a.Status, a.Reply)
}

func (a attempt) accepted(name string) bool {
	return a.Status == http.StatusOK && strings.HasPrefix(a.Reply, name) && strings.HasSuffix(a.Reply, ".example.com secure ping")
}

// startParty hands each of a party's reports to take. stop ends the party, which must have run until then.
func startParty[Report attempt | endpoint](t *testing.T, p party, take func(Report)) (stop func()) {
	t.Helper()
	role, _ := json.Marshal(p)
	cmd, stderr := exec.Command(os.Args[0]), new(strings.Builder)
	cmd.Env, cmd.Stderr = append(os.Environ(), partyVariable+"="+string(role), "GORACE=atexit_sleep_ms=0 halt_on_error=1"), stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	var reading sync.WaitGroup
	reading.Go(func() {
		for reports := json.NewDecoder(stdout); ; {
			var report Report
			if reports.Decode(&report) != nil {
				return
			}
			take(report)
		}
	})
	stop = sync.OnceFunc(func() {
		_ = stdin.Close()
		reading.Wait()
		if err := cmd.Wait(); err != nil {
			t.Errorf("a party to the drill ended with %v:\n%s", err, stderr)
		}
	})
	t.Cleanup(stop)
	return stop
}

func startReceiver(t *testing.T, resolver string) endpoint {
	t.Helper()
	listening := make(chan endpoint, 1)
	startParty(t, party{Resolver: resolver}, func(e endpoint) { listening <- e })
	testenv.Eventually(t, "the receiver", func() error {
		if len(listening) == 0 {
			return io.ErrNoProgress
		}
		return nil
	})
	return <-listening
}

// sender is a running client.
type sender struct {
	t   *testing.T
	end func()

	mu       sync.Mutex
	attempts []attempt
}

func startSender(t *testing.T, receiver endpoint, folder string) *sender {
	t.Helper()
	s := &sender{t: t}
	s.end = startParty(t, party{Folder: folder, Receiver: receiver}, func(a attempt) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.attempts = append(s.attempts, a)
	})
	return s
}

func (s *sender) stop() []attempt {
	s.end()
	return s.attempts
}

// awaitSince waits until a request that began after a moment has been answered.
func (s *sender) awaitSince(moment time.Time) {
	s.t.Helper()
	testenv.Eventually(s.t, "a request", func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if n := len(s.attempts); n == 0 || s.attempts[n-1].Start.Before(moment) {
			return fmt.Errorf("none of %d began after %s", n, moment)
		}
		return nil
	})
}
