package peers

import (
	"fmt"
	"testing"
)

// knotConfig starts a configuration. keyLine is what ties a remote or an ACL to the key.
func knotConfig(d *Daemon, key Key) (c *configText, keyLine string) {
	c = &configText{}
	c.line(fmt.Sprintf(`server:
  listen: %s
  rundir: %[2]q
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: %[2]q`, d.at(d.Addr), d.Dir))
	if key.Name != "" {
		c.line(fmt.Sprintf("key:\n  - id: %s\n    algorithm: %s\n    secret: %s", key.Name, key.algorithm(), key.Secret))
		keyLine = "key: " + key.Name
	}
	return c, keyLine
}

// KnotSecondary starts Knot DNS as a secondary.
func KnotSecondary(t testing.TB, s Secondary) *Daemon {
	t.Helper()
	d := newDaemon(t, "knotd", s.Addr)
	c, keyLine := knotConfig(d, s.Key)
	primaryIP, _ := d.split(s.Primary)
	c.line(fmt.Sprintf(`remote:
  - id: primary
    address: %s
    %s
acl:
  - id: notify
    address: %s
    action: notify
    %[2]s
  - id: copy
    address: 127.0.0.0/8
    action: transfer
template:`, d.at(s.Primary), keyLine, primaryIP))
	for _, template := range []string{"default", "member"} {
		c.line(fmt.Sprintf("  - id: %s\n    storage: %q\n    master: primary\n    acl: [notify, copy]\n    zonemd-verify: %t", template, d.Dir, s.VerifyZONEMD))
	}
	c.line("zone:")
	for _, origin := range s.Zones {
		c.line("  - domain: " + origin)
	}
	if s.Catalog != "" {
		c.line("  - domain: " + s.Catalog + "\n    catalog-role: interpret\n    catalog-template: member")
	}
	return d.run(c.String())
}

// KnotPrimary starts Knot DNS as a primary, and waits for its zones.
func KnotPrimary(t testing.TB, p Primary) *Daemon {
	t.Helper()
	d := newDaemon(t, "knotd", p.Addr)
	c, keyLine := knotConfig(d, p.Key)
	c.line("acl:\n  - id: client\n    address: 127.0.0.0/8\n    action: [update, transfer]\n    " + keyLine + "\nzone:")
	for origin, text := range p.Zones {
		c.line(fmt.Sprintf("  - domain: %s\n    file: %q\n    acl: client", origin, d.writeZone(origin, text)))
	}
	return d.run(c.String()).waitForZones(p.Zones)
}
