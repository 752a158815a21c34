package peers

import (
	"database/sql"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	_ "modernc.org/sqlite" // the server's database

	"github.com/keyzone/keyzone/internal/testenv"
)

const powerDNSSchema = "/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql"

// PowerDNS is a running PowerDNS Authoritative Server, with its zones in SQLite.
type PowerDNS struct {
	*Daemon
	// URL is where its HTTP API is.
	URL    string
	apiKey string
}

// StartPowerDNS starts a primary that takes dynamic updates, and API calls with apiKey, and waits for its zones.
func StartPowerDNS(t testing.TB, p Primary, apiKey string) *PowerDNS {
	t.Helper()
	schema, err := os.ReadFile(powerDNSSchema)
	if err != nil {
		testenv.Missing(t, "needs pdns-backend-sqlite3; .ci/run installs it")
	}
	web := testenv.FreeAddr(t)
	s := &PowerDNS{Daemon: newDaemon(t, "pdns_server", p.Addr), URL: "http://" + web, apiKey: apiKey}
	ip, port := s.split(s.Addr)
	webIP, webPort := s.split(web)
	s.write("pdns.conf", fmt.Sprintf(`launch=gsqlite3
gsqlite3-database=%[1]s/pdns.db
gsqlite3-dnssec=yes
gsqlite3-pragma-synchronous=0
socket-dir=%[1]s
local-address=%[2]s
local-port=%[3]d
webserver=yes
webserver-address=%[4]s
webserver-port=%[5]d
api=yes
api-key=%[6]s
dnsupdate=yes
primary=yes
dnssec-key-cache-ttl=0
zone-metadata-cache-ttl=0
allow-axfr-ips=
only-notify=
security-poll-suffix=
disable-syslog=yes
distributor-threads=1
signing-threads=1
`, s.Dir, ip, port, webIP, webPort, apiKey))
	s.SQL("PRAGMA journal_mode = WAL; " + string(schema))
	if p.Key.Name != "" {
		s.Tool("import-tsig-key", p.Key.Name, p.Key.algorithm(), p.Key.Secret)
	}
	for origin, text := range p.Zones {
		if s.Tool("load-zone", origin, s.writeZone(origin, text)); p.Key.Name != "" {
			s.SQL("INSERT INTO domainmetadata (domain_id, kind, content) SELECT id, column1, ? FROM domains, (VALUES ('TSIG-ALLOW-DNSUPDATE'), ('TSIG-ALLOW-AXFR')) WHERE name = ?", p.Key.Name, origin)
		}
	}
	s.SQL("INSERT INTO domainmetadata (domain_id, kind, content) SELECT id, 'SOA-EDIT-DNSUPDATE', 'INCREASE' FROM domains")
	s.command = append(s.command, "--config-dir="+s.Dir)
	s.Start()
	s.waitForZones(p.Zones)
	testenv.Eventually(t, "the API of PowerDNS", func() error {
		conn, err := net.Dial("tcp", web)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return s
}

// PowerDNSPrimary starts PowerDNS for a test that speaks only DNS to it.
func PowerDNSPrimary(t testing.TB, p Primary) *Daemon {
	t.Helper()
	return StartPowerDNS(t, p, "unused").Daemon
}

// Tool runs pdnsutil, and gives what it prints.
func (s *PowerDNS) Tool(args ...string) string {
	s.t.Helper()
	output, err := exec.Command(testenv.Program(s.t, "pdnsutil"), append([]string{"--config-dir", s.Dir}, args...)...).CombinedOutput()
	if err != nil {
		s.t.Fatalf("pdnsutil %v: %v\n%s", args, err, output)
	}
	return string(output)
}

// Zone gives all that the API has of a zone, in JSON.
func (s *PowerDNS) Zone(origin string) string {
	s.t.Helper()
	request, _ := http.NewRequest(http.MethodGet, s.URL+"/api/v1/servers/localhost/zones/"+origin+".", nil)
	request.Header.Set("X-API-Key", s.apiKey)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return string(text)
}

// SQL edits the database, as the web front ends of PowerDNS do.
func (s *PowerDNS) SQL(statement string, args ...any) {
	s.t.Helper()
	db, err := sql.Open("sqlite", filepath.Join(s.Dir, "pdns.db")+"?_pragma=busy_timeout(60000)&_pragma=synchronous(0)")
	if err == nil {
		defer db.Close()
		_, err = db.Exec(statement, args...)
	}
	if err != nil {
		s.t.Fatal(err)
	}
}
