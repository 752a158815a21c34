package peers

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// Key is a TSIG key. The zero value means none.
type Key struct {
	Name      string
	Algorithm string // hmac-sha256 if empty
	Secret    string // base64
}

func (k Key) algorithm() string { return cmp.Or(k.Algorithm, "hmac-sha256") }

// Secondary describes a server that follows a primary. It accepts NOTIFY from
// the primary, and lets loopback transfer its copies without a key.
type Secondary struct {
	// Addr is optional. Set it from testenv.FreeAddr when the primary must know it first.
	Addr    string
	Primary string
	Key     Key
	Zones   []string
	// Catalog names a catalog zone to follow as well. NSD before 4.9 cannot.
	Catalog string
	// TLS has BIND transfer over TLS, with any certificate.
	TLS bool
	// VerifyZONEMD has Knot refuse a version whose digest is missing or wrong.
	VerifyZONEMD bool
}

// Primary describes a server that takes updates and transfer requests signed with Key.
type Primary struct {
	// Addr is optional.
	Addr string
	Key  Key
	// Zones gives the text of each zone's master file.
	Zones map[string]string
	// Denied names what BIND's update-policy refuses to update. It needs Key.
	Denied []string
}

// Secondaries holds the function that starts each kind of secondary, by its name.
var Secondaries = map[string]func(testing.TB, Secondary) *Daemon{
	"knot": KnotSecondary,
	"nsd":  NSDSecondary,
	"bind": BINDSecondary,
}

// Primaries holds the function that starts each kind of primary, by its name.
var Primaries = map[string]func(testing.TB, Primary) *Daemon{
	"knot": KnotPrimary,
	"bind": BINDPrimary,
	"pdns": PowerDNSPrimary,
}

// Transfer fetches a zone by AXFR from any server. It gives one sorted line per
// record, with RDATA in hex, so two results are equal only if the bytes are.
func Transfer(addr, origin string, key Key) ([]string, error) {
	query, transfer := new(dns.Msg).SetAxfr(dns.Fqdn(origin)), dns.Transfer{ReadTimeout: 30 * time.Second}
	if key.Name != "" {
		transfer.TsigSecret = map[string]string{dns.Fqdn(key.Name): key.Secret}
		query.SetTsig(dns.Fqdn(key.Name), dns.Fqdn(key.algorithm()), 300, time.Now().Unix())
	}
	envelopes, err := transfer.In(query, addr)
	if err != nil {
		return nil, err
	}
	var records []dns.RR
	for envelope := range envelopes {
		if envelope.Error != nil {
			return nil, fmt.Errorf("transfer of %s from %s: %w", origin, addr, envelope.Error)
		}
		if len(envelope.RR) == 0 {
			// NSD sends these without end when it meets a record of over 16 KiB.
			_ = transfer.Close()
		}
		records = append(records, envelope.RR...)
	}
	var lines []string
	for _, rr := range records[1:] { // the SOA comes twice
		var raw dns.RFC3597
		if err := raw.ToRFC3597(rr); err != nil {
			return nil, err
		}
		lines = append(lines, rr.Header().String()+raw.Rdata)
	}
	slices.Sort(lines)
	return lines, nil
}

func (d *Daemon) waitForZones(zones map[string]string) *Daemon {
	d.t.Helper()
	for origin := range zones {
		testenv.Eventually(d.t, "the primary to load "+origin, func() error {
			_, err := d.Serial(origin)
			return err
		})
	}
	return d
}

// writeZone stores a master file under a name of its own, and gives its path.
func (d *Daemon) writeZone(origin, text string) string {
	d.t.Helper()
	return d.write(url.PathEscape(dns.Fqdn(origin))+"zone", text+"\n")
}
