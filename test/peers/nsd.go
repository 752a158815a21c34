package peers

import (
	"cmp"
	"fmt"
	"testing"
)

// NSDSecondary starts NSD as a secondary.
func NSDSecondary(t testing.TB, s Secondary) *Daemon {
	t.Helper()
	if s.Catalog != "" {
		t.Fatal("NSD follows catalog zones only from 4.9; list the members in Zones")
	}
	d := newDaemon(t, "nsd", s.Addr)
	var c configText
	c.line(fmt.Sprintf(`server:
  ip-address: %s
  username: ""
  chroot: ""
  pidfile: ""
  database: ""
  zonesdir: %[2]q
  xfrdir: %[2]q
  xfrdfile: "xfrd.state"
  zonelistfile: "zone.list"
  xfrd-reload-timeout: 0
  rrl-ratelimit: 0
  verbosity: 2
remote-control:
  control-enable: no`, d.at(d.Addr), d.Dir))
	if s.Key.Name != "" {
		c.line(fmt.Sprintf("key:\n  name: %q\n  algorithm: %s\n  secret: %q", s.Key.Name, s.Key.algorithm(), s.Key.Secret))
	}
	primaryIP, _ := d.split(s.Primary)
	for i, origin := range s.Zones {
		c.line(fmt.Sprintf(`zone:
  name: "%s"
  zonefile: "%d.zone"
  request-xfr: %s %s
  allow-notify: %s %[4]s
  provide-xfr: 127.0.0.0/8 NOKEY`, origin, i, d.at(s.Primary), cmp.Or(s.Key.Name, "NOKEY"), primaryIP))
	}
	return d.run(c.String(), "-d")
}
