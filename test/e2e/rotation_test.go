package e2e

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/records"
)

const quickSite = "zones:\n  example.com: {nameservers: [ns1.example.net], negative_ttl: 2}\ndomains:\n  example.com:\n"

func (s *site) delivered(dir string) keyfolder.Key {
	s.t.Helper()
	key, err := keyfolder.Read(s.path(dir))
	if err != nil {
		s.t.Fatal(err)
	}
	return key
}

func holdsKey(values []string, key []byte) bool {
	return slices.ContainsFunc(values, func(value string) bool {
		return slices.ContainsFunc(records.KeysIn(value), func(found records.PublicKey) bool { return string(found.Bytes) == string(key) })
	})
}

func TestACacheFindsEveryDeliveredKeyThroughRealRotations(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const drain = 2 * time.Second
	s := newSite(t, quickSite+`
    saip: {agents: {a: {ttl: 2, rotate: 2, drain: 2, deliver: {dir: saip}}}}
    uasi: {keys: {b: {ttl: 2, rotate: 2, drain: 2, deliver: {dir: uasi}}}}`)
	s.serve()
	cache := s.unbound("example.com")
	// Cron runs beside the server's scheduler.
	stop := make(chan struct{})
	var cron sync.WaitGroup
	defer cron.Wait()
	defer close(stop)
	cron.Go(func() {
		for {
			select {
			case <-stop:
				return
			case <-time.After(300 * time.Millisecond):
				if result := s.run("", "rotate"); result.status != 0 && result.status != 3 {
					t.Error(result)
				}
			}
		}
	})
	type use struct {
		record string
		last   time.Time
	}
	used := map[string]use{}
	for deadline := time.Now().Add(90 * time.Second); len(used) < 8; time.Sleep(20 * time.Millisecond) {
		for _, dir := range []string{"saip", "uasi"} {
			before := time.Now()
			key := s.delivered(dir)
			used[string(key.PublicKey)] = use{key.Record, before}
		}
		for key, u := range used {
			reply, err := cache.Query(u.record+".", dns.TypeTXT)
			if time.Since(u.last) < drain && (err != nil || !reply.AuthenticatedData || !holdsKey(texts(reply), []byte(key))) {
				t.Fatalf("a message signed %v ago does not verify: %v, %v", time.Since(u.last), reply, err)
			}
		}
		// Someone asks for the coming labels too soon, so that the cache holds their absence.
		for n := 2; n < 8; n++ {
			_, _ = cache.Query(fmt.Sprintf("b-%s-%d._uasi.example.com.", time.Now().UTC().Format("20060102"), n), dns.TypeTXT)
		}
		if time.Now().After(deadline) {
			t.Fatalf("only %d keys were delivered", len(used))
		}
	}
	if first := s.identity("b").Keys[0]; first.State != "retired" || s.txt(first.Record) != "" {
		t.Fatalf("the first key is %+v", first)
	}
}

func TestAKeyChangesInPlaceWithinOneRunOfCron(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, quickSite+"    apertoid: {agents: {a: {url: 'https://example.com/a', ttl: 2, deliver: {dir: a}}}}")
	s.must("apply")
	old := s.delivered("a")
	s.must("rotate", "a")
	s.awaitStates("a", "retired active", true)
	value := func() records.ApertoID {
		_, text, _ := strings.Cut(s.must("zone", "export", "example.com"), "\tTXT\t\"")
		record, err := records.ParseApertoID(strings.ReplaceAll(text[:strings.Index(text, "\"\n")], `" "`, ""))
		if err != nil {
			t.Fatal(err)
		}
		return record
	}
	if record := value(); string(record.Key.Bytes) != string(s.delivered("a").PublicKey) || !ed25519.Verify(old.PublicKey, record.Key.Bytes, record.Prev) {
		t.Fatalf("the old key does not vouch for the delivered one: %+v", record)
	}
	// A stolen key vouches for nothing.
	s.must("revoke", "a", "--rekey")
	if record := value(); record.Prev != nil || record.Revoked || string(record.Key.Bytes) != string(s.delivered("a").PublicKey) {
		t.Fatalf("after a rekey: %+v", record)
	}
}

func TestTheOldKeyStaysActiveWhileDeliveryFails(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for name, labels := range map[string]string{"side by side": "dated", "in place": "fixed"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, quickSite+"    uasi: {keys: {a: {ttl: 1, drain: 1, labels: "+labels+", deliver: {dir: a, run: [./hook, '$(x); *']}}}}")
			s.write("hook", "#!"+testenv.Program(t, "sh")+"\nif [ -e broken ]; then echo 'the signer is down' >&2; exit 1; fi\necho \"$1 $KEYZONE_LABEL [$KEYZONE_MASTER_KEY]\" >> calls\n")
			s.env = append(s.env, "KEYZONE_MASTER_KEY="+strings.Repeat("k", 40))
			s.must("apply")
			old := s.delivered("a")
			mustContain(t, s.read("calls"), "$(x); * "+old.Label+" []")
			s.write("broken", "")
			s.run("", "rotate", "a")
			testenv.Eventually(t, "the delivery to fail", func() error {
				// On a busy machine, a step that is overdue may be the first problem.
				s.run("", "rotate")
				if problems := strings.Join(s.identity("a").Problems, "; "); !strings.Contains(problems, "delivery failed") {
					return errors.New("the problems are: " + problems)
				}
				return nil
			})
			mustContain(t, s.exits(1, "status", "--check"), "delivery failed", "the signer is down")
			mustContain(t, s.must("zone", "export", "example.com"), base64.StdEncoding.EncodeToString(old.PublicKey))
			if s.states("a") != "active pending" || string(s.delivered("a").Private) != string(old.Private) {
				t.Fatalf("the keys are %s", s.states("a"))
			}
			if err := os.Remove(s.path("broken")); err != nil {
				t.Fatal(err)
			}
			s.must("rotate", "a")
			s.awaitStates("a", "retired active", true)
			s.must("status", "--check")
		})
	}
}

func TestASaltRotatesAndItsSecretStays(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, quickSite+"    uasi: {keys: {a: {algorithm: kdf-hmac-sha256, labels: dated, deliver: {dir: a}}}}")
	s.must("apply")
	first := s.delivered("a")
	s.must("rotate", "a")
	s.awaitStates("a", "draining active", true)
	second := s.delivered("a")
	if string(second.Private) != string(first.Private) || string(second.PublicKey) == string(first.PublicKey) {
		t.Fatal("the secret has changed, or the salt has not")
	}
	if strings.Contains(s.must("zone", "export", "example.com"), base64.RawStdEncoding.EncodeToString(first.Private)) {
		t.Fatal("the secret is published")
	}
	if s.must("revoke", "a", "--rekey"); string(s.delivered("a").Private) == string(first.Private) {
		t.Fatal("a stolen secret lives on")
	}
}

// dkimJudge signs a mail with the key in a delivery folder, or verifies one against a TXT value.
const dkimJudge = `
import sys, dkim
if sys.argv[1] == "sign":
    mail = b"From: a@example.com\r\nSubject: test\r\n\r\nhello\r\n"
    key, label, algorithm = (arg.encode() for arg in sys.argv[2:])
    sys.stdout.buffer.write(dkim.sign(mail, label, b"example.com", key, signature_algorithm=algorithm) + mail)
else:
    print(dkim.verify(sys.stdin.buffer.read(), dnsfunc=lambda name, timeout=5: sys.argv[3].encode() if name.decode() == sys.argv[2] + "." else None))
`

func TestMailVerifiesUnderPythonDKIMAcrossARotation(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	needPython(t, "dkim, nacl", "python3-dkim and python3-nacl")
	judge := func(t *testing.T, stdin string, args ...string) string {
		cmd := exec.Command(python, append([]string{"-c", dkimJudge}, args...)...)
		cmd.Stdin = strings.NewReader(stdin)
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return string(output)
	}
	for _, algorithm := range []string{"rsa2048", "ed25519"} {
		t.Run(algorithm, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, quickSite+"    dkim: {keys: {mail: {algorithm: "+algorithm+", labels: [s1, s2], deliver: {dir: mail}}}}")
			s.serve()
			sign := func() string {
				key := s.delivered("mail")
				if algorithm == "ed25519" { // the library takes the bare seed, which ends the PKCS #8 form
					return judge(t, "", "sign", base64.StdEncoding.EncodeToString(key.Private[len(key.Private)-ed25519.SeedSize:]), key.Label, "ed25519-sha256")
				}
				return judge(t, "", "sign", s.read("mail/key.pem"), key.Label, "rsa-sha256")
			}
			verifies := func(mail, label string) bool {
				record := label + "._domainkey.example.com"
				return judge(t, mail, "verify", record, s.txt(record)) == "True\n"
			}
			before := sign()
			if !verifies(before, "s1") {
				t.Fatal("the first mail does not verify")
			}
			s.must("rotate", "mail")
			s.awaitStates("mail", "draining active", false)
			after := sign()
			if !verifies(before, "s1") || !verifies(after, "s2") {
				t.Fatal("a mail does not verify after the rotation")
			}
			if s.must("revoke", "mail"); verifies(before, "s1") || verifies(after, "s2") {
				t.Fatal("a mail verifies after the revocation")
			}
		})
	}
}

func TestTheHookHearsOfEventsAndBlocksNone(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	var mu sync.Mutex
	var heard []string
	failing := true
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		var event struct {
			Event, Reason string
			Names         []string
		}
		body, _ := io.ReadAll(r.Body)
		if failing || json.Unmarshal(body, &event) != nil || r.Header.Get("Authorization") != "Bearer hook-token" {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		heard = append(heard, fmt.Sprint(event.Event, event.Names, event.Reason))
	}))
	defer hook.Close()
	s := newSite(t, "on_event: {url: '"+hook.URL+"/secret-path', token: '${TOKEN}'}\n"+quickSite+"    saip: {agents: {a: {ttl: 1}, b: {}, c: {}}}")
	s.env = append(s.env, "TOKEN=hook-token")
	s.must("apply")
	output := s.exits(0, "revoke", "b", "c", "--yes", "--reason", "\"x\"\n")
	if mustContain(t, output, "the on_event hook failed", "502"); strings.Contains(output, "secret-path") || strings.Contains(s.read("state/keyzone.db"), "secret-path") {
		t.Fatal("the webhook's URL is given away")
	}
	mu.Lock()
	failing = false
	mu.Unlock()
	s.must("rotate", "a")
	s.awaitStates("a", "draining active", true)
	mu.Lock()
	defer mu.Unlock()
	if want := []string{"revoked[b._saip.example.com c._saip.example.com]\"x\"\n", "rotated[a._saip.example.com]"}; !slices.Equal(heard, want) {
		t.Fatalf("the hook heard %q", heard)
	}
}

func TestARetiredKeyIsErasedAndOverdueWorkIsReported(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, quickSite+"    saip: {agents: {a: {ttl: 1, drain: 1, rotate: 3, deliver: {dir: a}}}}")
	s.must("apply")
	s.must("status", "--check")
	block, _ := pem.Decode([]byte(s.read("a/key.pem")))
	secret := "key/" + s.identity("a").Keys[0].Fingerprint
	if database := s.read("state/keyzone.db"); strings.Contains(database, string(block.Bytes[len(block.Bytes)-32:])) || !strings.Contains(database, secret) {
		t.Fatal("the private key is not sealed in the state")
	}
	testenv.Eventually(t, "the rotation to be overdue", func() error {
		if result := s.run("", "status", "--check"); result.status != 1 || !strings.Contains(result.stdout, "overdue") {
			return errors.New(result.String())
		}
		return nil
	})
	testenv.Eventually(t, "the first key to retire", func() error {
		if s.must("rotate"); s.identity("a").Keys[0].State != "retired" {
			return errors.New(s.states("a"))
		}
		return nil
	})
	if strings.Contains(s.read("state/keyzone.db"), secret) {
		t.Fatal("the retired key is still in the state")
	}
}
