package authserver

import (
	"bytes"
	"slices"

	"github.com/miekg/dns"
)

// maxChain is how many aliases one reply follows. The resolver follows the rest.
const maxChain = 16

// answer writes the reply to an ordinary query, and gives its rcode.
func (r *responder) answer() int {
	name := r.req.name
	if r.zone = r.server.zoneFor(name, r.req.qtype); r.zone == nil {
		return r.notAuthoritative(dns.RcodeRefused)
	}
	for {
		m := r.zone.search(name, r.req.qtype)
		if len(r.chain) == 0 {
			r.subject = m.owner
			if m.outcome != delegated {
				r.msg.setFlags(flagAA)
			}
		}
		alias, rcode := r.step(name, m)
		if alias == nil {
			return rcode
		}
		alias = r.lowered(alias)
		if r.chain = append(r.chain, name); !r.follows(alias) {
			r.writeProof()
			return dns.RcodeSuccess
		}
		name = alias
	}
}

// lowered gives a name from a record's data as the zone is searched for it. It lasts until the reply is made.
func (r *responder) lowered(name []byte) []byte {
	start := len(r.lowerNames)
	r.lowerNames = appendLower(r.lowerNames, name)
	return r.lowerNames[start:]
}

func (r *responder) follows(alias []byte) bool {
	if len(r.chain) == maxChain || r.msg.full || slices.ContainsFunc(r.chain, func(seen []byte) bool { return bytes.Equal(seen, alias) }) {
		return false
	}
	// A zone speaks only for its own names, and not for those of a child served beside it.
	z := r.server.zoneFor(alias, r.req.qtype)
	return z != nil && bytes.Equal(z.origin, r.zone.origin)
}

// step answers for one name. It either ends the reply, or gives the next name of a chain.
func (r *responder) step(name []byte, m match) (alias []byte, rcode int) {
	switch m.outcome {
	case delegated:
		r.refer(m)
		return nil, dns.RcodeSuccess
	case redirected:
		return r.redirect(name, m)
	case missing:
		r.deny(name, m)
		return nil, dns.RcodeNameError
	}
	set := m.wanted
	if r.req.qtype == dns.TypeNSEC {
		set = r.nsecAt(name, m)
	}
	if set == nil && m.cname != nil {
		set, alias = m.cname, m.cname.first()
	}
	if set == nil {
		r.deny(name, m)
		return nil, dns.RcodeSuccess
	}
	if alias == nil && r.req.qtype == dns.TypeRRSIG && set.rrtype() != dns.TypeRRSIG {
		r.msg.addPart(answer, name, set, set.ttl(), false, true)
	} else {
		r.msg.addSet(answer, name, set, r.req.dnssecOK)
	}
	if m.outcome == wildcard && r.req.dnssecOK {
		r.proveExpansion(name, m.owner)
	}
	if alias == nil {
		r.writeProof()
		r.addHosts(set)
	}
	return alias, dns.RcodeSuccess
}

func (r *responder) nsecAt(name []byte, m match) rrset {
	var buffer [maxName]byte
	if m.outcome == wildcard {
		name = appendWildcard(buffer[:0], m.owner)
	}
	return r.zone.find(nsecTree, name, dns.TypeNSEC)
}

// deny ends a reply as NXDOMAIN or NODATA (RFC 2308 §3).
func (r *responder) deny(name []byte, m match) {
	r.msg.addPart(authority, r.zone.origin, r.zone.soa, r.zone.negativeTTL, true, r.req.dnssecOK)
	if !r.req.dnssecOK {
		return
	}
	if m.outcome == found {
		r.proveTypes(name)
	} else {
		r.proveAbsence(name, m.owner)
	}
	r.writeProof()
}

// redirect follows a DNAME (RFC 6672 §3.2).
func (r *responder) redirect(name []byte, m match) (alias []byte, rcode int) {
	if !slices.ContainsFunc(r.dnames, m.dname.is) {
		r.dnames = append(r.dnames, m.dname)
		r.msg.addSet(answer, m.owner, m.dname, r.req.dnssecOK)
	}
	prefix, target := name[:len(name)-len(m.owner)], m.dname.first()
	if len(prefix)+len(target) > maxName {
		r.writeProof()
		return nil, dns.RcodeYXDomain
	}
	alias = append(append(r.aliases[len(r.chain)][:0], prefix...), target...)
	r.aliases[len(r.chain)] = alias
	r.msg.addRecord(answer, name, dns.TypeCNAME, m.dname.ttl(), alias)
	// A DNAME that points into its own subtree would apply for ever.
	if r.req.qtype == dns.TypeCNAME || r.req.qtype == dns.TypeANY || within(r.lowered(target), m.owner) {
		r.writeProof()
		return nil, dns.RcodeSuccess
	}
	return alias, dns.RcodeSuccess
}

// refer ends a reply with a delegation.
func (r *responder) refer(m match) {
	r.msg.addSet(authority, m.owner, m.ns, false)
	if r.req.dnssecOK {
		if ds := r.zone.find(dataTree, m.owner, dns.TypeDS); ds != nil {
			r.msg.addSet(authority, m.owner, ds, true)
		} else {
			r.proveTypes(m.owner)
		}
		r.writeProof()
	}
	// Glue below the cut must fit, or the reply is truncated (RFC 9471); other glue may be left out.
	for _, required := range [...]bool{true, false} {
		rest := m.ns.list()
		for range m.ns.records() {
			var host []byte
			host, rest = nextRdata(rest)
			if host = r.lowered(host); within(host, r.zone.origin) && within(host, m.owner) == required {
				r.addAddresses(host, required)
			}
		}
	}
}

// addHosts adds the addresses of the hosts that an NS, MX or SRV answer names, as far as they fit.
func (r *responder) addHosts(set rrset) {
	rrtype := set.rrtype()
	if rrtype != r.req.qtype || rrtype != dns.TypeNS && rrtype != dns.TypeMX && rrtype != dns.TypeSRV {
		return
	}
	before, _, _ := nameLayout(rrtype)
	rest := set.list()
	for i := 0; i < set.records() && !r.msg.full; i++ {
		var rdata []byte
		rdata, rest = nextRdata(rest)
		host := r.lowered(rdata[before:])
		if !within(host, r.zone.origin) || slices.ContainsFunc(r.hosts, func(seen []byte) bool { return bytes.Equal(seen, host) }) {
			continue
		}
		r.hosts = append(r.hosts, host)
		if rrtype == dns.TypeNS || r.zone.search(host, dns.TypeA).outcome == found {
			r.addAddresses(host, false)
		}
	}
}

func (r *responder) addAddresses(host []byte, required bool) {
	for _, rrtype := range [...]uint16{dns.TypeA, dns.TypeAAAA} {
		if set := r.zone.find(dataTree, host, rrtype); set != nil && !r.msg.full {
			before := r.msg.mark()
			if r.msg.addSet(additional, host, set, r.req.dnssecOK); r.msg.full && !required {
				r.msg.rewind(before)
			}
		}
	}
}
