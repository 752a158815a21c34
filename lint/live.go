package lint

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// LiveOptions are the settings of a live check. It needs Resolver or Servers,
// and sends queries only to them and to the nameservers that Resolver names.
type LiveOptions struct {
	Options
	// Resolver is a recursive resolver's host:port. It finds nameservers and the
	// parent's DS, and leads to names in other zones.
	Resolver string
	// Servers are host:port addresses to ask in place of the nameservers of the domain's zone.
	Servers []string
	// Port is where the nameservers that Resolver names listen; 53 if zero.
	Port uint16
	// Names are the identity records to check, beside the policies. DNS cannot list them.
	Names []zone.Name
	// Timeout limits each query; 3 seconds if zero.
	Timeout time.Duration
}

// Live checks what the nameservers of a domain serve: that they agree, that the
// DS leads to the zone's keys, and that the policies and the named records are
// sound. A finding's File is the zone's name. The error is for a check that
// could not start.
func Live(ctx context.Context, domain zone.Name, options LiveOptions) ([]Finding, error) {
	if options.Resolver == "" && len(options.Servers) == 0 {
		return nil, fmt.Errorf("a live check of %s needs a resolver or the addresses of its nameservers", domain.Bare())
	}
	l := &liveCheck{LiveOptions: options, domain: domain, at: options.now(), zones: map[zone.Name]*liveZone{}, seen: map[zone.Name]bool{}}
	home, err := l.zoneOf(ctx, domain)
	if err != nil {
		return nil, err
	}
	l.home = home
	for _, name := range options.Names {
		l.fetch(ctx, name, true, maxAliases)
	}
	labels := []string{"_saip", "_apertoid", "_uasi-policy"}
	for _, binding := range records.UASIBindings() {
		labels = append(labels, "_uasi-policy._"+binding)
	}
	for _, label := range labels {
		if name, err := zone.ParseName(label + "." + domain.String()); err == nil {
			l.fetch(ctx, name, false, maxAliases)
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	var zones []Zone
	for _, origin := range slices.Sorted(maps.Keys(l.zones)) {
		zones = append(zones, l.zones[origin].Zone)
	}
	return finish(append(l.findings, newWorld(l.at, zones).check()...), options.Options, nil), nil
}

type liveCheck struct {
	LiveOptions
	domain   zone.Name
	at       time.Time
	home     *liveZone
	zones    map[zone.Name]*liveZone
	seen     map[zone.Name]bool
	findings []Finding
}

// liveZone is a zone's working nameservers, and what they have answered so far.
type liveZone struct {
	Zone
	servers []server
	dnskey  zone.RRset
}

func (l *liveCheck) add(rule *Rule, z *liveZone, name zone.Name, message string) {
	l.findings = append(l.findings, rule.finding(z.File, 0, name, message))
}

// open checks a zone's apex when it is first met.
func (l *liveCheck) open(ctx context.Context, origin zone.Name, servers []server) *liveZone {
	z := &liveZone{Zone: Zone{Origin: origin, File: origin.Bare(), Partial: true, asked: map[zone.Name]bool{}}, servers: servers}
	l.zones[origin] = z
	if servers == nil {
		z.servers = l.nameservers(ctx, z)
	}
	replies := l.askAll(ctx, z, origin, dns.TypeSOA)
	if len(replies) == 0 {
		z.asked = nil // nothing is known of it
		return z
	}
	soa := replies[0].set(origin, dns.TypeSOA)
	for _, other := range replies[1:] {
		if serial := other.set(origin, dns.TypeSOA).Serial(); serial != soa.Serial() {
			l.add(ruleLiveSerial, z, origin, fmt.Sprintf("%s has serial %d, and %s has %d; if this lasts, check the zone transfers", replies[0].server, soa.Serial(), other.server, serial))
		}
	}
	// The keys come first, and are then asked for again to be verified like the rest.
	z.dnskey = l.agreed(ctx, z, origin, dns.TypeDNSKEY).set(origin, dns.TypeDNSKEY)
	apex := map[uint16]zone.RRset{dns.TypeSOA: soa}
	for _, rrtype := range []uint16{dns.TypeNS, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeNSEC3PARAM, dns.TypeDNSKEY} {
		apex[rrtype] = l.agreed(ctx, z, origin, rrtype).set(origin, rrtype)
	}
	for _, reply := range replies {
		l.verify(z, reply, reply.set(origin, dns.TypeSOA))
	}
	for _, rrtype := range slices.Sorted(maps.Keys(apex)) {
		z.Records = append(z.Records, apex[rrtype].Records()...)
	}
	r := report{tree: newTree(&z.Zone)}
	r.checkCDS(func(rrtype uint16) zone.RRset { return apex[rrtype] })
	l.findings = append(l.findings, r.findings...)
	l.checkDS(ctx, z)
	return z
}

func (l *liveCheck) checkDS(ctx context.Context, z *liveZone) {
	signed := len(z.dnskey.Data) > 0
	if l.Resolver == "" {
		if signed {
			l.add(ruleLiveSkipped, z, z.Origin, "the parent's DS was not checked; give a resolver")
		}
		return
	}
	reply := l.resolve(ctx, z.Origin, dns.TypeDS)
	switch ds := reply.set(z.Origin, dns.TypeDS); {
	case reply.err != nil:
		l.add(ruleLiveUnreachable, z, z.Origin, fmt.Sprintf("the DS could not be read from %s: %v; check the parent's nameservers", reply.server, reply.err))
	case len(ds.Data) == 0 && signed:
		l.add(ruleLiveNoDS, z, z.Origin, z.Origin.Bare()+" is signed, and its parent has no DS, so nothing validates it; give the DS to the registrar")
	case len(ds.Data) > 0 && !anchors(ds.Data, z.dnskey):
		l.add(ruleLiveDS, z, z.Origin, "no DS of "+z.Origin.Bare()+" matches a key that signs its DNSKEY set, so validating resolvers refuse the zone; replace the DS at the parent")
	}
}

func (l *liveCheck) verify(z *liveZone, from reply, set zone.RRset) {
	if len(z.dnskey.Data) == 0 || len(set.Data) == 0 || from.synthesised(set) {
		return
	}
	for _, flaw := range dnssec.VerifySet(set, z.dnskey, l.at) {
		l.add(flawRules[flaw.Kind].rule, z, set.Name, fmt.Sprintf("on %s, %s; %s", from.server, flaw.Message, flawRules[flaw.Kind].fix))
	}
}

// agreed asks every server, compares and verifies the answers, and gives the first.
func (l *liveCheck) agreed(ctx context.Context, z *liveZone, name zone.Name, rrtype uint16) reply {
	replies := l.askAll(ctx, z, name, rrtype)
	if len(replies) == 0 {
		return reply{err: errNoServer}
	}
	for _, other := range replies {
		if first := replies[0]; !slices.Equal(first.data(name), other.data(name)) {
			l.add(ruleLiveDisagree, z, name, fmt.Sprintf("%s and %s give different answers for %s %s; bring the stale one up to date", first.server, other.server, name.Bare(), dns.Type(rrtype)))
		}
		l.verify(z, other, other.set(name, rrtype))
		l.verify(z, other, other.set(name, dns.TypeCNAME))
	}
	return replies[0]
}

// fetch reads an identity's records, and those that its CNAME or include leads to.
func (l *liveCheck) fetch(ctx context.Context, name zone.Name, named bool, hops int) {
	if l.seen[name] || hops == 0 || ctx.Err() != nil {
		return
	}
	z, got := l.find(ctx, name)
	if l.seen[name] = true; got.err != nil {
		return
	}
	text, alias := got.set(name, dns.TypeTXT), got.set(name, dns.TypeCNAME)
	claims := slices.ContainsFunc(text.Records(), func(record zone.Record) bool { return claimsProtocol(&record) })
	if owner, ok := records.Classify(name); ok && !claims && len(text.Data)+len(alias.Data) > 0 && l.isWildcardAnswer(ctx, z, name, got) {
		text, alias = zone.RRset{}, zone.RRset{} // a catch-all such as *.example.com, and no identity's record
	} else if ok && owner.Kind == records.KindKey && claims && l.isWildcardAnswer(ctx, z, name, got) && protocolOf(owner).revokesByDeleting {
		l.add(ruleWildcard, z, name, "a wildcard gives "+name.Bare()+" its key, and would still once it is revoked; give each identity its own record")
	}
	z.asked[name] = true
	z.Records = slices.Concat(z.Records, text.Records(), alias.Records())
	if named && len(text.Data)+len(alias.Data) == 0 {
		l.add(ruleLiveMissing, z, name, name.Bare()+" has no TXT record; publish it, or correct the name")
	}
	for _, rdata := range alias.Data {
		if target, ok := zone.ReadName(rdata); ok {
			l.fetch(ctx, target, false, hops-1)
		}
	}
	for _, rdata := range text.Data {
		if agent, _ := records.ParseApertoID(zone.JoinTXT(rdata)); agent.Include != "" {
			l.fetch(ctx, agent.Include, false, hops-1)
		}
	}
}

// isWildcardAnswer reports whether a sibling that nobody would create gets the same answer.
func (l *liveCheck) isWildcardAnswer(ctx context.Context, z *liveZone, name zone.Name, got reply) bool {
	sibling, err := name.Parent().Child("keyzone-wildcard-probe")
	if err != nil || name == z.Origin {
		return false
	}
	probe := l.ask(ctx, got.server, sibling, dns.TypeTXT, false)
	return probe.err == nil && slices.Equal(probe.data(sibling), got.data(name))
}

// find asks the zone that holds name, following delegations down from the domain's.
func (l *liveCheck) find(ctx context.Context, name zone.Name) (*liveZone, reply) {
	z := l.home
	for origin, other := range l.zones {
		if name.Within(origin) && (!name.Within(z.Origin) || len(origin) > len(z.Origin)) {
			z = other
		}
	}
	if name.Within(z.Origin) {
		if len(z.servers) == 0 {
			return z, reply{err: errNoServer}
		}
		// A server of both parent and child answers from the child, so ask which zone it is.
		if origin, ok := l.ask(ctx, z.servers[0], name, dns.TypeSOA, false).zoneOf(name); !ok || origin == z.Origin {
			return z, l.agreed(ctx, z, name, dns.TypeTXT)
		}
	}
	other, err := l.zoneOf(ctx, name)
	if err != nil {
		rule := ruleLiveUnreachable
		if l.Resolver == "" {
			rule = ruleLiveSkipped
		}
		l.add(rule, z, name, err.Error()+"; check its delegation, or give a resolver that reaches it")
		return z, reply{err: err}
	}
	return other, l.agreed(ctx, other, name, dns.TypeTXT)
}
