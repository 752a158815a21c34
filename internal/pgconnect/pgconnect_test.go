package pgconnect

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/fault"
)

func TestAddressesStandInForHostsButNotForTheirCertificates(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://a.test:1,b.test:2/db?hostaddr=127.0.0.2,::1&sslmode=require": "127.0.0.2:1 a.test, ::1:2 b.test, ",
		"postgres://a.test:1,b.test:2/db?hostaddr=,127.0.0.3":                    "a.test:1 a.test, a.test:1 , 127.0.0.3:2 b.test, 127.0.0.3:2 , ",
		"postgres:///db?hostaddr=127.0.0.2,127.0.0.3&port=7&sslmode=disable":     "127.0.0.2:7 , 127.0.0.3:7 , ",
	} {
		config, _, err := Config(url + "&ssl_min_protocol_version=TLSv1.3")
		if err != nil {
			t.Fatal(url, err)
		}
		got := ""
		for _, target := range targetsOf(&config.Config) {
			name := ""
			if target.TLSConfig != nil && target.TLSConfig.MinVersion == tls.VersionTLS13 {
				name = target.TLSConfig.ServerName
			}
			got += fmt.Sprintf("%s:%d %s, ", target.Host, target.Port, name)
		}
		if got != want {
			t.Errorf("%s leads to %s", url, got)
		}
	}
}

func TestABadURLNamesItsFaultAndNotItsPassword(t *testing.T) {
	for rest, phrase := range map[string]string{
		"@h/db?gssencmode=require": "GSSAPI", "@h/db?keepalives=yes": "keepalives takes", "@h/db?hostaddr=h": "IP addresses", "@a,b/db?hostaddr=127.0.0.1": "1 addresses for 2",
		"@h/db?sslcrl=x": "sslcrl", "@h/db?ssl_min_protocol_version=9": "TLSv1.2", "/x@h/db": "percent-encoded", "?x@h/db": "percent-encoded", "#x@h/db": "percent-encoded",
	} {
		_, _, err := Config("postgres://u:12345" + rest)
		if text := fmt.Sprint(err, fault.Hint(err)); !strings.Contains(text, phrase) || strings.Contains(text, "12345") {
			t.Errorf("%s: %s", rest, text)
		}
	}
}

func TestOptionsBecomeSettings(t *testing.T) {
	p := parameters{"options": `-c search_path=a,\ b -cwork_mem=1MB --lock-timeout=5 -c timezone=UTC`, "timezone": "CET"}
	if p.unpackOptions(); fmt.Sprint(p) != "map[lock_timeout:5 search_path:a, b timezone:CET work_mem:1MB]" {
		t.Error(p)
	}
}
