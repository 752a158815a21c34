package peers

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"
)

// Resolver describes a validating cache.
type Resolver struct {
	// Stubs gives the address of each zone's server. A delegated child needs an
	// entry of its own, since its NS records cannot name a port.
	Stubs map[string]string
	// Anchors holds DS or DNSKEY records in master-file form, one or more lines each.
	Anchors []string
	// Options holds more lines for the server section, such as "aggressive-nsec: no".
	Options []string
}

// Unbound starts a validating cache. It keeps records for exactly their TTL,
// allows no clock skew in signatures, and refuses names outside its stubs.
func Unbound(t testing.TB, resolver Resolver) *Daemon {
	t.Helper()
	d := newDaemon(t, "unbound", "")
	var c configText
	c.line(fmt.Sprintf(`server:
  interface: %s
  outgoing-interface: 127.0.0.1
  do-ip6: no
  do-not-query-localhost: no
  directory: %q
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  so-reuseport: no
  num-threads: 1
  module-config: "validator iterator"
  val-log-level: 2
  log-servfail: yes
  val-sig-skew-min: 0
  val-sig-skew-max: 0
  val-bogus-ttl: 1
  cache-min-ttl: 0
  infra-host-ttl: 1
  trust-anchor-signaling: no
  local-zone: "." refuse`, d.at(d.Addr), d.Dir))
	for origin := range resolver.Stubs {
		// This also overrides the built-in empty zones, such as "test".
		c.line(fmt.Sprintf(`  local-zone: "%s" transparent`, dns.Fqdn(origin)))
	}
	for i, anchor := range resolver.Anchors {
		c.line(fmt.Sprintf("  trust-anchor-file: %q", d.write(fmt.Sprint("anchor", i), anchor+"\n")))
	}
	for _, option := range resolver.Options {
		c.line("  " + option)
	}
	// Nothing but loopback may be asked, whatever glue or the built-in root hints say.
	for _, network := range []string{"0.0.0.0/2", "64.0.0.0/3", "96.0.0.0/4", "112.0.0.0/5", "120.0.0.0/6", "124.0.0.0/7", "126.0.0.0/8", "128.0.0.0/1", "::/0"} {
		c.line("  do-not-query-address: " + network)
	}
	for origin, addr := range resolver.Stubs {
		c.line(fmt.Sprintf("stub-zone:\n  name: \"%s\"\n  stub-addr: %s", dns.Fqdn(origin), d.at(addr)))
	}
	// A root with no reachable server takes the place of the built-in hints.
	c.line("stub-zone:\n  name: \".\"\n  stub-prime: no")
	return d.run(c.String(), "-d")
}
