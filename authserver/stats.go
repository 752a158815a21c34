package authserver

import (
	"sync/atomic"

	"github.com/miekg/dns"
)

// Stats holds counts since the server was made.
type Stats struct {
	// UDP and TCP count replies by the name of their rcode, such as "NXDOMAIN".
	UDP, TCP map[string]uint64
	// Dropped and Slipped count the replies that rate limiting withheld and truncated.
	Dropped, Slipped uint64
	// Ignored counts packets that were responses, or shorter than a header.
	Ignored uint64
	// AXFR and IXFR count finished transfers, by the form that was sent.
	AXFR, IXFR                        uint64
	TransfersRefused, TransfersFailed uint64
	// Notifies counts NOTIFY messages acknowledged, and NotifiesFailed those given up on.
	Notifies, NotifiesFailed uint64
	// Panics counts requests lost to a bug in the server, its Journal or its UpdateFunc.
	Panics uint64
}

type rcodeCounts [dns.RcodeBadVers + 1]atomic.Uint64

type counters struct {
	udp, tcp                                      rcodeCounts
	dropped, slipped, ignored, panics             atomic.Uint64
	axfr, ixfr, transfersRefused, transfersFailed atomic.Uint64
	notifies, notifiesFailed                      atomic.Uint64
}

func (c *counters) countReply(tcp bool, rcode int) {
	if tcp {
		c.tcp[rcode].Add(1)
	} else {
		c.udp[rcode].Add(1)
	}
}

func (c *rcodeCounts) byName() map[string]uint64 {
	counts := map[string]uint64{}
	for rcode := range c {
		name := dns.RcodeToString[rcode]
		if rcode == dns.RcodeBadVers {
			name = "BADVERS" // it shares its number with TSIG's BADSIG
		}
		if count := c[rcode].Load(); count > 0 {
			counts[name] += count
		}
	}
	return counts
}

// Stats reads the counters.
func (s *Server) Stats() Stats {
	c := &s.counters
	return Stats{
		UDP: c.udp.byName(), TCP: c.tcp.byName(),
		Dropped: c.dropped.Load(), Slipped: c.slipped.Load(), Ignored: c.ignored.Load(),
		AXFR: c.axfr.Load(), IXFR: c.ixfr.Load(),
		TransfersRefused: c.transfersRefused.Load(), TransfersFailed: c.transfersFailed.Load(),
		Notifies: c.notifies.Load(), NotifiesFailed: c.notifiesFailed.Load(),
		Panics: c.panics.Load(),
	}
}
