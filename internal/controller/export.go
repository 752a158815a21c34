package controller

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"runtime"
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

// keyedNode is a node with the key that orders it.
type keyedNode struct {
	key string
	*dnssec.Node
}

// writeNodes writes the SOA first, then the names in canonical order, then the NSEC3 chain.
func writeNodes(out io.Writer, nodes []*dnssec.Node) error {
	orders := [2][]keyedNode{}
	_ = inParallel(len(orders), func(order int) error {
		sorted := make([]keyedNode, len(nodes))
		for i, node := range nodes {
			if sorted[i] = (keyedNode{string(node.NSEC3.Name), node}); order == 0 {
				sorted[i].key = node.Name.SortKey()
			}
		}
		slices.SortFunc(sorted, func(a, b keyedNode) int { return strings.Compare(a.key, b.key) })
		orders[order] = sorted
		return nil
	})
	err := writeInOrder(out, orders[0], func(sets []zone.RRset, node *dnssec.Node) []zone.RRset {
		sets = append(sets, node.Set(dns.TypeSOA))
		for _, set := range node.Sets {
			if set.Type != dns.TypeSOA {
				sets = append(sets, set)
			}
		}
		return append(sets, node.NSEC)
	})
	if err != nil {
		return err
	}
	return writeInOrder(out, orders[1], func(sets []zone.RRset, node *dnssec.Node) []zone.RRset { return append(sets, node.NSEC3) })
}

// writeInOrder writes the sets that pick appends for each node. Runs of nodes are formatted on every core.
func writeInOrder(out io.Writer, nodes []keyedNode, pick func([]zone.RRset, *dnssec.Node) []zone.RRset) error {
	const runLength = 4096
	texts := make([]bytes.Buffer, runtime.GOMAXPROCS(0))
	for round := range slices.Chunk(nodes, runLength*len(texts)) {
		runs := slices.Collect(slices.Chunk(round, runLength))
		err := inParallel(len(runs), func(i int) error {
			writer := zone.NewWriter(&texts[i])
			var sets []zone.RRset
			for _, entry := range runs[i] {
				sets = pick(sets[:0], entry.Node)
				for _, set := range sets {
					if len(set.Data) > 0 {
						_ = writer.Write(set) // Flush reports the error
					}
				}
			}
			return writer.Flush()
		})
		for i := 0; err == nil && i < len(runs); i++ {
			_, err = texts[i].WriteTo(out)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
