package reporter

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/test/peers"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rig has one policy at example.com, and a web server that every dial leads to.
type rig struct {
	*Aggregates
	policy string
	log    bytes.Buffer

	mu      sync.Mutex
	status  int
	dialled int
	posts   []*http.Request
	bodies  [][]byte
}

func (r *rig) LookupTXT(_ context.Context, name string) (proof.Answer, error) {
	if name == "_uasi-policy.example.com" {
		return proof.Answer{Values: []string{"v=UASI1; p=report; " + r.policy}}, nil
	} else if strings.Contains(name, ".down.") {
		return proof.Answer{}, errors.New("timed out")
	}
	return proof.Answer{}, nil
}

func newRig(t *testing.T, policy string, options AggregateOptions) *rig {
	r := &rig{policy: policy, status: http.StatusOK}
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.posts, r.bodies = append(r.posts, request), append(r.bodies, must(uasireport.Unpack(must(io.ReadAll(request.Body)))))
		w.WriteHeader(r.status)
	}))
	t.Cleanup(server.Close)
	options.Org, options.Every = "Receiver", max(options.Every, time.Second)
	options.Fetch = fetch.Config{
		Roots: x509.NewCertPool(), Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		LookupIP: func(_ context.Context, host string) ([]netip.Addr, error) {
			if strings.HasPrefix(host, "inner.") {
				return []netip.Addr{netip.MustParseAddr("127.0.0.2")}, nil
			}
			return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
		},
		Dial: func(context.Context, netip.AddrPort) (net.Conn, error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.dialled++
			return net.Dial("tcp", server.Listener.Addr().String())
		},
	}
	options.Fetch.Roots.AddCert(server.Certificate())
	r.Aggregates = must(NewAggregates(options, proof.Config{Resolver: r}, slog.New(slog.NewTextHandler(&r.log, nil))))
	return r
}

func (r *rig) see(domain, selector string, result proof.Result, cause proof.Cause, source string) {
	r.Count(proof.Verdict{
		Protocol: records.ProtocolUASI, Domain: domain, Record: selector + "._uasi." + domain, Trust: proof.DNSSECVerified, Result: result, Cause: cause, Reason: "why " + string(cause),
	}, netip.MustParseAddr(source))
}

func total(report *uasireport.Report) (sum uasireport.Results) {
	for _, record := range report.Records {
		sum.Add(*record.Results)
	}
	return sum
}

func TestAReportMeetsTheSchemaWithTheDetailThatIsAllowed(t *testing.T) {
	draft := peers.ReadReportDraft(t)
	const selectors, networks, messages = `"selector":"hooks" "signing_domain":"sub.example.com"`, `"203.0.113.0/24" "2001:db8:1::/48"`, `"203.0.113.77" "timestamp" body_hash_mismatch"}`
	for level, shown := range map[string]string{"; rl=d": "", "": selectors + " " + networks, "; rl=f": selectors + " " + networks + " " + messages} {
		r := newRig(t, "pct=50; rua=https://example.com/in"+level, AggregateOptions{})
		for range 150 {
			r.see("example.com", "hooks", "fail", proof.CauseBodyHashMismatch, "203.0.113.77")
		}
		r.see("sub.example.com", "hooks", proof.Pass, "", "2001:db8:1:2::9")
		r.see("x.down.example.com", "hooks", proof.TempError, proof.CauseDNSFailure, "192.0.2.1")
		r.see("example.net", "hooks", proof.Pass, "", "192.0.2.1")
		r.Close(t.Context())
		if len(r.bodies) != 1 || r.posts[0].URL.Path != "/in" || r.posts[0].Header.Get("Content-Type") != "application/json" {
			t.Fatalf("%s: %d reports:\n%s", level, len(r.bodies), &r.log)
		}
		text, report := string(r.bodies[0]), must(uasireport.Parse(r.bodies[0]))
		if err := draft.Check(r.bodies[0]); err != nil || total(report) != (uasireport.Results{Pass: 1, Fail: 150, TempError: 1}) || *report.Policy.Percent != 50 || report.Records[0].Trust != "dnssec-verified" {
			t.Errorf("%s: %v in %s", level, err, text)
		}
		if (r.posts[0].Header.Get("Content-Encoding") == "gzip") != (len(text) > 10_000) {
			t.Errorf("%s: %d bytes came as %v", level, len(text), r.posts[0].Header)
		}
		for detail := range strings.FieldsSeq(selectors + " " + networks + " " + messages + ` 2001:db8:1:2::9 dns_failure"}`) {
			if strings.Contains(text, detail) != strings.Contains(shown, detail) {
				t.Errorf("%s: wrong about %s in %.2000s", level, detail, text)
			}
		}
	}
}

func TestAReportGoesOnlyWhereItMay(t *testing.T) {
	mailbox := filepath.Join(t.TempDir(), "mailbox")
	options := AggregateOptions{Outside: []string{"example.net"}, From: &mail.Address{Address: "r@example.org"}, Sendmail: []string{testenv.Program(t, "tee"), mailbox}}
	for rua, want := range map[string]string{
		"https://example.org/in": "outside the policy's own domain", "https://notexample.net/": "outside", "mailto:a@example.org": "outside",
		"https://inner.example.com/in":                      "not a public address",
		"mailto:%7Cprogram@example.com":                     "not one plain",
		"mailto:b%25example.org@example.com":                "not one plain",
		"mailto:a@reports.example.net?cc=b@example.org":     "sent a UASI report",
		"mailto:a@example.org,mailto:a@reports.example.net": "sent a UASI report",
	} {
		_ = os.Remove(mailbox)
		r := newRig(t, "rua="+rua, options)
		r.see("example.com", "hooks", proof.Pass, "", "192.0.2.1")
		r.Close(t.Context())
		letter, err := os.ReadFile(mailbox)
		if !strings.Contains(r.log.String(), want) || r.dialled > 0 || len(r.unsent) > 0 || (err == nil) != strings.HasPrefix(want, "sent") {
			t.Errorf("%s: want %q, got %d dials and\n%s", rua, want, r.dialled, &r.log)
		} else if err == nil {
			uasireport.EachIn(letter, func(report *uasireport.Report, err error) {
				if err != nil || total(report).Pass != 1 || !bytes.Contains(letter, []byte("\nTo: <a@reports.example.net>\n")) || bytes.Contains(letter, []byte("b@example.org")) {
					t.Errorf("%v in %s", err, letter)
				}
			})
		}
	}
}

func TestOnlyAPassingFailureIsTriedAgain(t *testing.T) {
	for status, tries := range map[int]int{http.StatusServiceUnavailable: 2, http.StatusTooManyRequests: 2, http.StatusBadRequest: 1, http.StatusFound: 1} {
		r := newRig(t, "rua=https://example.com/in", AggregateOptions{})
		r.status = status
		r.see("example.com", "hooks", proof.Pass, "", "192.0.2.1")
		r.Close(t.Context())
		r.status = http.StatusAccepted
		r.sendAll(t.Context())
		r.sendAll(t.Context())
		if len(r.bodies) != tries || must(uasireport.Parse(r.bodies[0])).Metadata.ID != must(uasireport.Parse(r.bodies[tries-1])).Metadata.ID {
			t.Errorf("after %d: %s", status, r.bodies)
		}
	}
}

func TestEachPeriodEndsWithAReport(t *testing.T) {
	r := newRig(t, "rua=https://example.com/in", AggregateOptions{})
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	for period := range uint64(2) {
		r.see("example.com", "hooks", proof.Pass, "", "192.0.2.1")
		testenv.Eventually(t, "a report", func() error {
			if r.Sent.Load() <= period {
				return errors.New("none yet")
			}
			return nil
		})
	}
	stop()
	running.Wait()
	first, second := must(uasireport.Parse(r.bodies[0])), must(uasireport.Parse(r.bodies[1]))
	if total(first).Pass != 1 || total(second).Pass != 1 || first.Metadata.ID == second.Metadata.ID || second.Metadata.Range.Begin.Before(first.Metadata.Range.End) {
		t.Errorf("%s", r.bodies)
	}
}

func TestMadeUpSendersCrowdOutNoRealOne(t *testing.T) {
	r := newRig(t, "rua=https://example.com/in", AggregateOptions{})
	for i := range 2000 {
		r.see(fmt.Sprint("d", i, ".example.com"), "x", proof.None, proof.CauseNoKey, "192.0.2.1")
	}
	for i := range 3 * maxOwners {
		r.see(fmt.Sprint("made-up-", i, ".example"), "x", proof.None, proof.CauseNoKey, "192.0.2.1")
	}
	r.see("example.com", "hooks", proof.Pass, "", "192.0.2.1")
	r.see("example.net", "hooks", proof.Pass, "", "192.0.2.1")
	if tally := r.current; len(tally.owners) != maxOwners+1 || len(tally.owners["example.com"].cells) != maxCellsOfOwner+2 || r.Dropped.Load() != 2*maxOwners+1 {
		t.Errorf("%d domains are counted, and %d signatures dropped", len(tally.owners), r.Dropped.Load())
	}
	r.Close(t.Context())
	if total(must(uasireport.Parse(r.bodies[0]))) != (uasireport.Results{Pass: 1, None: 2000}) || !bytes.Contains(r.bodies[0], []byte(`"hooks"`)) {
		t.Errorf("%.2000s", r.bodies[0])
	}
}
