package peers

import (
	"fmt"
	"testing"
)

// bindConfig starts a configuration. With no recursion, validation or NOTIFY,
// BIND has no reason to look for the root servers.
func bindConfig(d *Daemon, key Key, options string) *configText {
	ip, port := d.split(d.Addr)
	c := &configText{}
	c.line(fmt.Sprintf(`options {
  directory %q;
  listen-on port %d { %s; };
  listen-on-v6 { none; };
  reuseport no;
  pid-file none;
  session-keyfile none;
  recursion no;
  dnssec-validation no;
  notify no;
  check-names primary ignore;
  check-names secondary ignore;
  check-integrity no;
  max-records-per-type 0;
  serial-query-rate 1000;
  %s
};
controls { };`, d.Dir, port, ip, options))
	if key.Name != "" {
		c.line(fmt.Sprintf("key %q { algorithm %s; secret %q; };", key.Name, key.algorithm(), key.Secret))
	}
	return c
}

func runBIND(d *Daemon, c *configText) *Daemon {
	d.t.Helper()
	return d.run(c.String(), "-g", "-4", "-n", "1")
}

// BINDSecondary starts BIND as a secondary.
func BINDSecondary(t testing.TB, s Secondary) *Daemon {
	t.Helper()
	d := newDaemon(t, "named", s.Addr)
	ip, port := d.split(s.Primary)
	primary := fmt.Sprintf("%s port %d", ip, port)
	if s.Key.Name != "" {
		primary += fmt.Sprintf(" key %q", s.Key.Name)
	}
	if s.TLS {
		primary += " tls ephemeral"
	}
	options, zones := "allow-transfer { 127.0.0.0/8; };", s.Zones
	if s.Catalog != "" {
		options += fmt.Sprintf(`catalog-zones { zone "%s" default-primaries { %s; } min-update-interval 1; };`, s.Catalog, primary)
		zones = append([]string{s.Catalog}, zones...)
	}
	c := bindConfig(d, s.Key, options)
	for i, origin := range zones {
		c.line(fmt.Sprintf(`zone "%s" { type secondary; file "%d.zone"; primaries { %s; }; };`, origin, i, primary))
	}
	return runBIND(d, c)
}

// BINDPrimary starts BIND as a primary, and waits for its zones.
func BINDPrimary(t testing.TB, p Primary) *Daemon {
	t.Helper()
	d := newDaemon(t, "named", p.Addr)
	client := "127.0.0.0/8"
	if p.Key.Name != "" {
		client = fmt.Sprintf("key %q", p.Key.Name)
	}
	c := bindConfig(d, p.Key, fmt.Sprintf("allow-transfer { %s; };", client))
	updates := fmt.Sprintf("allow-update { %s; };", client)
	if len(p.Denied) > 0 {
		updates = "update-policy {"
		for _, name := range p.Denied {
			updates += fmt.Sprintf(" deny %q name %s ANY;", p.Key.Name, name)
		}
		updates += fmt.Sprintf(" grant %q zonesub ANY; };", p.Key.Name)
	}
	for origin, text := range p.Zones {
		c.line(fmt.Sprintf(`zone "%s" { type primary; file %q; %s };`, origin, d.writeZone(origin, text), updates))
	}
	return runBIND(d, c).waitForZones(p.Zones)
}
