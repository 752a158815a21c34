package controller

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/zone"
)

// Export writes a zone as a master file. Of a provider's zone it has only keyzone's records.
func (c *Controller) Export(ctx context.Context, origin zone.Name, out io.Writer) error {
	var nodes []*dnssec.Node
	err := c.read(ctx, func(ch *change) error {
		z, err := ch.knownZone(origin)
		if err != nil {
			return err
		}
		return z.tree.Each(func(node *dnssec.Node) error {
			nodes = append(nodes, node)
			return nil
		})
	})
	if err != nil {
		return err
	}
	return writeNodes(out, nodes)
}

// writeNodes writes the SOA first, then the names in canonical order, then the NSEC3 chain.
func writeNodes(out io.Writer, nodes []*dnssec.Node) error {
	type keyed struct {
		key  string
		node *dnssec.Node
	}
	sorted := make([]keyed, len(nodes))
	for i, node := range nodes {
		sorted[i] = keyed{node.Name.SortKey(), node}
	}
	byKey := func(a, b keyed) int { return strings.Compare(a.key, b.key) }
	slices.SortFunc(sorted, byKey)
	writer := zone.NewWriter(out)
	var err error
	write := func(set zone.RRset) {
		if err == nil && len(set.Data) > 0 {
			err = writer.Write(set)
		}
	}
	for i, entry := range sorted {
		write(entry.node.Set(dns.TypeSOA))
		for _, set := range entry.node.Sets {
			if set.Type != dns.TypeSOA {
				write(set)
			}
		}
		write(entry.node.NSEC)
		sorted[i].key = string(entry.node.NSEC3.Name)
	}
	slices.SortFunc(sorted, byKey)
	for _, entry := range sorted {
		write(entry.node.NSEC3)
	}
	if err != nil {
		return err
	}
	return writer.Flush()
}

// DS gives the DS records for a zone's parent. The warning, if any, says why they should not go there yet.
func (c *Controller) DS(ctx context.Context, origin zone.Name) (ds zone.RRset, warning string, err error) {
	err = c.read(ctx, func(ch *change) error {
		offline, err := ch.tx.OfflineZone(origin)
		if err != nil {
			return err
		}
		z, err := ch.knownZone(origin)
		switch {
		case z == nil && len(offline.Keyring.Keys) > 0:
			ds = offline.Keyring.DS(origin, config.DefaultDNSSEC(origin).Settings)
			return nil
		case err != nil:
			return err
		case !z.Config.Served():
			return fault.WithHint(fmt.Errorf("%s is signed by its provider, if at all", origin.Bare()), "get the DS from the provider")
		case z.Config.DNSSEC == nil || len(z.Keyring.Keys) == 0:
			return fmt.Errorf("%s is not signed, so it has no DS", origin.Bare())
		case z.Signing.Withdraw:
			return fmt.Errorf("%s asks its parent to hold no DS", origin.Bare())
		}
		if ds = z.Keyring.DS(origin, z.Signing.Settings); len(ds.Data) == 0 {
			for _, key := range z.Keyring.Keys {
				if key.Role == dnssec.KSK {
					ds.Data = append(ds.Data, key.DS(origin))
				}
			}
			warning = "caches may still hold the unsigned zone: give this to the parent only once `keyzone status` no longer shows DNSSEC being turned on"
		}
		return nil
	})
	return ds, warning, err
}

// MasterLines gives a set's records in master-file form.
func MasterLines(set zone.RRset) []string {
	lines := make([]string, len(set.Data))
	for i, rdata := range set.Data {
		lines[i] = fmt.Sprintf("%s %d IN %s %s", set.Name, set.TTL, dns.Type(set.Type), zone.DataText(set.Type, rdata))
	}
	return lines
}
