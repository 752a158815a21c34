package lint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

var errNoServer = errors.New("no nameserver answers")

// server is one address of a nameserver.
type server struct {
	host    zone.Name // empty when only the address was given
	address string
}

func (s server) String() string {
	if s.host == "" {
		return s.address
	}
	return s.host.Bare() + " (" + s.address + ")"
}

// reply is one server's answer, or why there is none.
type reply struct {
	server            server
	err               error
	authoritative     bool
	answer, authority []zone.RRset
}

func (r reply) set(name zone.Name, rrtype uint16) zone.RRset {
	return setAt(r.answer, name, rrtype)
}

// data gives the answer's records at name, in a form that compares equal between servers.
func (r reply) data(name zone.Name) []string {
	var data []string
	for _, set := range r.answer {
		for _, rdata := range set.Data {
			if set.Name == name {
				data = append(data, fmt.Sprintf("%d %x", set.Type, rdata))
			}
		}
	}
	return data
}

// synthesised reports whether a set was made from a wildcard or a DNAME, and so has no signature of its own name.
func (r reply) synthesised(set zone.RRset) bool {
	return slices.ContainsFunc(set.Sigs, func(sig []byte) bool { return len(sig) > 3 && int(sig[3]) < set.Name.Labels() }) ||
		set.Type == dns.TypeCNAME && slices.ContainsFunc(r.answer, func(other zone.RRset) bool { return other.Type == dns.TypeDNAME })
}

// zoneOf reads from the reply to an SOA query which zone holds name. The reply
// for an alias speaks of its target, and so tells nothing.
func (r reply) zoneOf(name zone.Name) (zone.Name, bool) {
	if len(r.set(name, dns.TypeCNAME).Data) > 0 {
		return "", false
	}
	for _, rrtype := range []uint16{dns.TypeSOA, dns.TypeNS} {
		for _, set := range slices.Concat(r.answer, r.authority) {
			if set.Type == rrtype && name.Within(set.Name) {
				return set.Name, true
			}
		}
	}
	return "", false
}

func (l *liveCheck) ask(ctx context.Context, s server, name zone.Name, rrtype uint16, recursive bool) reply {
	query := new(dns.Msg).SetQuestion(name.String(), rrtype).SetEdns0(1232, true)
	// A resolver must hand over even what it finds bogus: that is what is being looked for.
	query.RecursionDesired, query.CheckingDisabled = recursive, recursive
	var response *dns.Msg
	var err error
	for _, network := range []string{"udp", "udp", "tcp"} {
		client := dns.Client{Net: network, Timeout: cmp.Or(l.Timeout, 3*time.Second)}
		if response, _, err = client.ExchangeContext(ctx, query, s.address); err == nil && !response.Truncated {
			break
		}
	}
	if err == nil && response.Rcode != dns.RcodeSuccess && response.Rcode != dns.RcodeNameError {
		err = fmt.Errorf("it answers %s", dns.RcodeToString[response.Rcode])
	}
	if err != nil {
		return reply{server: s, err: err}
	}
	return reply{s, nil, response.Authoritative, groupRRs(response.Answer), groupRRs(response.Ns)}
}

func groupRRs(rrs []dns.RR) []zone.RRset {
	var found []zone.Record
	for _, rr := range rrs {
		if set, err := zone.FromRR(rr); err == nil && zone.WellFormed(set.Type, set.Data[0]) {
			found = append(found, set.Records()...)
		}
	}
	return zone.Group(found)
}

func (l *liveCheck) resolve(ctx context.Context, name zone.Name, rrtype uint16) reply {
	return l.ask(ctx, server{address: l.Resolver}, name, rrtype, true)
}

// askAll gives the replies of the zone's servers. One that fails is reported, and not asked again.
func (l *liveCheck) askAll(ctx context.Context, z *liveZone, name zone.Name, rrtype uint16) []reply {
	replies := make([]reply, len(z.servers))
	var asking sync.WaitGroup
	for i, s := range z.servers {
		asking.Go(func() { replies[i] = l.ask(ctx, s, name, rrtype, false) })
	}
	asking.Wait()
	z.servers = nil
	someAnswer := slices.ContainsFunc(replies, func(r reply) bool { return r.authoritative })
	return slices.DeleteFunc(replies, func(r reply) bool {
		switch {
		case errors.Is(r.err, syscall.ENETUNREACH) || errors.Is(r.err, syscall.EADDRNOTAVAIL):
			// Many CI machines have no IPv6. That is no fault of the zone, if some address answers.
			rule := ruleLiveUnreachable
			if someAnswer {
				rule = ruleLiveSkipped
			}
			l.add(rule, z, z.Origin, fmt.Sprintf("this machine has no route to %s; run the check where it has", r.server))
		case r.err != nil:
			l.add(ruleLiveUnreachable, z, z.Origin, fmt.Sprintf("%s does not answer for %s: %v; repair it, or remove its NS record", r.server, z.Origin.Bare(), r.err))
		case !r.authoritative || rrtype == dns.TypeSOA && len(r.set(name, rrtype).Data) == 0:
			l.add(ruleLiveUnreachable, z, z.Origin, fmt.Sprintf("%s is not authoritative for %s; give it the zone, or remove its NS record", r.server, name.Bare()))
		default:
			z.servers = append(z.servers, r.server)
			return false
		}
		return true
	})
}

// zoneOf finds and opens the zone that holds name.
func (l *liveCheck) zoneOf(ctx context.Context, name zone.Name) (*liveZone, error) {
	why := errors.New("the given servers do not hold it")
	var given []server
	for _, address := range l.Servers {
		given = append(given, server{address: address})
	}
	origin, found := zone.Name(""), false
	for i := 0; i < len(given) && !found; i++ {
		origin, found = findApex(name, &why, func(name zone.Name) reply {
			got := l.ask(ctx, given[i], name, dns.TypeSOA, false)
			if got.err == nil && !got.authoritative {
				got.err = errors.New("it is delegated to other servers")
			}
			return got
		})
	}
	// The given servers stand in for the domain's own, even when they fail.
	if !found && l.Resolver != "" && (len(given) == 0 || name != l.domain) {
		given = nil
		origin, found = findApex(name, &why, func(name zone.Name) reply { return l.resolve(ctx, name, dns.TypeSOA) })
	}
	if !found {
		return nil, fmt.Errorf("cannot find the zone of %s: %w", name.Bare(), why)
	}
	if z := l.zones[origin]; z != nil {
		return z, nil
	}
	return l.open(ctx, origin, given), nil
}

// findApex climbs past aliases until a reply names the zone.
func findApex(name zone.Name, why *error, askSOA func(zone.Name) reply) (zone.Name, bool) {
	for ; name != zone.Root; name = name.Parent() {
		got := askSOA(name)
		if got.err != nil {
			*why = fmt.Errorf("%s: %w", got.server, got.err)
			return "", false
		}
		if origin, ok := got.zoneOf(name); ok {
			return origin, true
		}
	}
	*why = errors.New("no answer holds an SOA")
	return "", false
}

// nameservers asks the resolver for every address of every NS host.
func (l *liveCheck) nameservers(ctx context.Context, z *liveZone) []server {
	var servers []server
	hosts := l.resolve(ctx, z.Origin, dns.TypeNS).set(z.Origin, dns.TypeNS)
	if len(hosts.Data) == 0 {
		l.add(ruleLiveUnreachable, z, z.Origin, "the resolver finds no NS record for "+z.Origin.Bare()+"; check its delegation")
	}
	for _, rdata := range hosts.Data {
		host, _ := zone.ReadName(rdata)
		before := len(servers)
		for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
			for _, set := range l.resolve(ctx, host, rrtype).answer {
				for _, rdata := range set.Data {
					if address, ok := netip.AddrFromSlice(rdata); ok && set.Type == rrtype {
						servers = append(servers, server{host, netip.AddrPortFrom(address, cmp.Or(l.Port, 53)).String()})
					}
				}
			}
		}
		if len(servers) == before {
			l.add(ruleLiveUnreachable, z, z.Origin, "the nameserver "+host.Bare()+" has no address; give it one, or remove its NS record")
		}
	}
	return servers
}
