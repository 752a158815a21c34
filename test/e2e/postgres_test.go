package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/test/peers"
)

const sharedMaster = "KEYZONE_MASTER_KEY=one master key for every machine of the test"

// machine gives one of the sites that share the state at url.
func machine(t *testing.T, url string, env ...string) *site {
	s := newBackupSite(t, `state: "${DATABASE}"`, "")
	s.env = append(append(s.env, "DATABASE="+url), env...)
	return s
}

func (s *site) awaitTXT(name, want string) {
	s.t.Helper()
	testenv.Eventually(s.t, name+" at "+s.dns, func() error {
		if got := s.txt(name); got != want {
			return errors.New(got)
		}
		return nil
	})
}

// awaitScheduler waits until the servers have taken the schedule as often as times, and gives the last that has.
func awaitScheduler(t *testing.T, times int, servers ...*server) (leader *server) {
	t.Helper()
	testenv.Eventually(t, "a scheduler", func() error {
		taken := 0
		for _, p := range servers {
			if count := strings.Count(p.output(), "running the schedule"); count > 0 {
				taken, leader = taken+count, p
			}
		}
		if taken > times {
			t.Fatalf("the schedule was taken %d times, not %d", taken, times)
		} else if taken < times {
			return errors.New("none yet")
		}
		return nil
	})
	return leader
}

func TestServersShareOnePostgreSQL(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	database := peers.StartPostgres(t)
	url := database.NewSchema()
	a, b, c, replica := machine(t, url, sharedMaster), machine(t, url, sharedMaster), machine(t, url, sharedMaster), machine(t, url)
	first := a.serve()
	awaitScheduler(t, 1, first)
	standby := []*server{b.serve("--no-apply"), c.serve("--no-apply")}
	copied := replica.serve("--replica")
	neighbour := machine(t, database.NewSchema())
	awaitScheduler(t, 1, neighbour.serve())

	a.enrollDevices(0, 3000)
	mustContain(t, b.must("revoke", "--yes", "stolen", "mail", "d0"), "confirmed on 4 of 4 nameservers")
	for _, s := range []*site{a, b, c, replica} {
		wantRevocationsHold(t, s.dns)
		wantSame(t, "the last device", s.txt("d2999._saip.example.com"), saipValue(2999))
	}
	wantSame(t, "the other state's identity", neighbour.states("stolen"), "active")
	mustContain(t, replica.exits(1, "revoke", "d1"), "master key is missing")
	a.judgeExport("example.com")

	awaitScheduler(t, 0, standby...)
	first.end(syscall.SIGKILL)
	awaitScheduler(t, 1, standby...)
	b.must("rotate", "kept")
	b.awaitStates("kept", "retired active", false)
	awaitScheduler(t, 1, standby...)

	database.Stop()
	for _, p := range append(standby, copied) {
		p.awaitLog("cannot follow the state", 1)
	}
	wantSame(t, "an answer with no database", replica.txt("d1._saip.example.com"), saipValue(1))
	said := b.exits(1, "revoke", "d1")
	mustContain(t, said, "cannot be reached")
	database.Start()
	mustContain(t, b.must("revoke", "d1"), "confirmed on 3 of 3 nameservers")
	wantSame(t, "a revoked key", replica.txt("d1._saip.example.com"), "")
	awaitScheduler(t, 2, standby...)
	awaitScheduler(t, 0, copied)

	b.must("backup", "b")
	for _, text := range []string{said, b.read("b"), b.must("status", "--json"), first.output(), copied.output(), standby[0].output(), standby[1].output()} {
		if strings.Contains(text, peers.PostgresPassword) {
			t.Fatal("the password is in a log, an error or the state")
		}
	}
}

// stall is a TCP relay that can stop passing bytes while it keeps every connection open.
type stall struct {
	sync.RWMutex
	addr string
}

type stalledWriter struct {
	io.Writer
	relay *stall
}

func (w stalledWriter) Write(b []byte) (int, error) {
	w.relay.RLock()
	defer w.relay.RUnlock()
	return w.Writer.Write(b)
}

func newStall(t *testing.T, target string) *stall {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	relay := &stall{addr: listener.Addr().String()}
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(stalledWriter{to, relay}, from)
		_ = to.Close()
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if upstream, err := net.Dial("tcp", target); err == nil {
				go pass(upstream, client)
				go pass(client, upstream)
			}
		}
	}()
	return relay
}

func TestAServerOutlastsAHungPostgreSQL(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	database := peers.StartPostgres(t)
	url, relay := database.NewSchema(), newStall(t, database.Addr)
	relayed := strings.Replace(url, database.Addr, relay.addr, 1)
	// The patient one would wait for hours, so only its shutdown can end the wait.
	direct, s, patient := machine(t, url, sharedMaster), machine(t, relayed+"&keyzone_timeout=2", sharedMaster), machine(t, relayed+"&keyzone_timeout=60000")
	direct.must("apply")
	running, stopping, key := s.serve("--no-apply"), patient.serve("--replica"), s.txt("stolen._saip.example.com")
	relay.Lock()
	running.awaitLog("cannot follow the state", 1)
	wantSame(t, "an answer with a hung database", s.txt("stolen._saip.example.com"), key)
	mustContain(t, direct.exits(3, "revoke", "stolen", "--wait", "1s"), s.dns, patient.dns)
	if status := stopping.end(syscall.SIGTERM); status != 0 {
		t.Errorf("the replica ended with status %d:\n%s", status, stopping.output())
	}
	relay.Unlock()
	s.awaitTXT("stolen._saip.example.com", "")
	running.awaitLog("following the state again", 1)
	direct.must("rotate")
}

func TestAStateMovesBetweenTheStores(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	url := peers.StartPostgres(t).NewSchema()
	s := newBackupSite(t, "", "")
	identityLines := func(args ...string) string {
		lines := slices.Collect(strings.Lines(s.must(append(args, "zone", "export", "example.com")...)))
		return fmt.Sprint(slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "SOA") }))
	}
	old := s.serve()
	s.enrollDevices(0, 200)
	s.must("backup", "there")
	s.must("--state", url, "restore", "there", "--compare-with", s.dns) // DNS has every key, so there is nothing to ask
	wantSame(t, "the zone in PostgreSQL", identityLines("--state", url), identityLines())
	old.end(syscall.SIGTERM)

	s.serve("--state", url)
	s.must("--state", url, "revoke", "--yes", "stolen", "mail", "d0")
	s.must("--state", url, "restore", "there", "--yes")
	wantRevocationsHold(t, s.dns)
	s.must("--state", url, "backup", "back")
	s.must("restore", "back", "--yes", "--compare-with", s.dns)
	wantSame(t, "the zone in SQLite", identityLines(), identityLines("--state", url))
	s.wantSerialAbove(ask(t, s.dns, "example.com", dns.TypeSOA).Answer[0].(*dns.SOA).Serial)
	s.must("revoke", "d1")
	s.judgeExport("example.com")
}

func TestEveryWayToReachPostgreSQL(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	database := peers.StartPostgres(t)
	url := database.NewSchema()
	at := func(address string) string { return strings.Replace(url, database.Addr, address, 1) }
	_, port, _ := net.SplitHostPort(database.Addr)
	s := machine(t, at(database.StartPgBouncer("session")), sharedMaster)
	running := s.serve()
	s.enrollDevices(0, 10)
	mustContain(t, s.must("revoke", "d0"), "confirmed on 1 of 1")
	awaitScheduler(t, 1, running)

	for i, other := range []string{
		url + "&keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3&gssencmode=disable&fallback_application_name=x&sslcompression=0",
		at("nowhere.invalid:"+port) + "&hostaddr=127.0.0.1",
		at("") + "&hostaddr=127.0.0.1&port=" + port,
		at(database.StartStandby().Addr + "," + database.Addr),
		strings.Replace(url, "search_path=", "options=-c%20search_path%3D", 1),
	} {
		name := fmt.Sprint("d", i+1)
		s.must("--state", other, "revoke", name)
		wantSame(t, "a revoked key", s.txt(name+"._saip.example.com"), "")
	}
	for _, mode := range []string{"transaction", "statement"} {
		mustContain(t, s.exits(2, "--state", at(database.StartPgBouncer(mode)), "revoke", "d9"), "pooler in transaction or statement mode", "pool_mode=session")
	}
	wantSame(t, "the key that was not revoked", s.states("d9"), "active")
	mustContain(t, s.exits(1, "--state", url+"&no_such_setting=1", "status"), "no_such_setting")
}

func TestMoreZonesAtOnceThanAPoolerHasConnections(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	database := peers.StartPostgres(t)
	zones, domains := "zones:\n", "domains:\n"
	const each = 12
	var writes atomic.Int64
	all := make(chan struct{})
	for _, host := range []string{"a", "b"} {
		var names []string
		for n := range each {
			names = append(names, fmt.Sprintf("%s%d.example", host, n))
		}
		cloud := clouds.NewCloudflare(t, 200, names...)
		cloud.Fail(func(call clouds.Call) clouds.Fault {
			if !call.Writes() {
				return clouds.None
			}
			if writes.Add(1) == 2*each {
				close(all)
			}
			select { // each zone holds its lock until all do
			case <-all:
			case <-t.Context().Done():
			}
			return clouds.None
		})
		for _, name := range names {
			zones, domains = zones+"  "+name+": "+cloudSettings("cloudflare", &cloud.Cloud)+"\n", domains+"  "+name+": {saip: {agents: {a: {}}}}\n"
		}
	}
	s := newSite(t, `state: "${DATABASE}"`+"\n"+zones+domains)
	s.env = append(s.env, "CLOUDFLARE_API_TOKEN="+clouds.Secret, "DATABASE="+strings.Replace(database.NewSchema(), database.Addr, database.StartPgBouncer("session"), 1))
	s.must("apply")
	s.must("status", "--check")
}
