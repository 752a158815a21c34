// Package query reads records back from authoritative servers. It asks each
// one directly, and accepts no answer that could come from a cache.
package query

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Answer is what one server holds for a name and type.
type Answer struct {
	// Set has no data if the server has no such RRset.
	Set zone.RRset
	// SignedUntil is the latest expiry of the set's signatures; zero if it has none.
	SignedUntil time.Time
	// Apex is true for a zone's own NS set, as against a parent's delegation.
	Apex bool
	// Alias is the CNAME that stands in for the RRset, also one that a DNAME or a wildcard has made.
	Alias zone.RRset
	// Glue holds the addresses, as host:port, that came with an NS set.
	Glue map[zone.Name][]string
}

// Reply is an answer, or why there is none.
type Reply struct {
	Answer
	Err error
}

// Network reaches nameservers and resolvers.
type Network interface {
	// Ask gives what a server, given as host:port, holds for a name and type. For
	// NS it also takes the delegation in a referral.
	Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (Answer, error)
	// LookupNS finds a zone's NS hosts through resolver, or else the system's.
	LookupNS(ctx context.Context, resolver string, origin zone.Name) ([]zone.Name, error)
	// LookupHost finds a nameserver's addresses, as host:port, in the same way.
	LookupHost(ctx context.Context, resolver string, host zone.Name) ([]string, error)
}

// DNS is the real network.
type DNS struct{}

const attemptTimeout = 1500 * time.Millisecond

// Ask implements Network.
func (DNS) Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (Answer, error) {
	reply, err := exchange(ctx, server, name, rrtype)
	if err != nil {
		return Answer{}, err
	}
	answer, err := collect(reply.Answer, name, rrtype)
	if err != nil || reply.Authoritative {
		if answer.Apex = rrtype == dns.TypeNS && len(answer.Set.Data) > 0; answer.Apex {
			answer.Glue = glueIn(reply.Extra)
		}
		if err == nil && rrtype != dns.TypeCNAME {
			var alias Answer
			alias, err = collect(reply.Answer, name, dns.TypeCNAME)
			answer.Alias = alias.Set
		}
		return answer, err
	}
	if len(reply.Answer) == 0 && !reply.RecursionAvailable {
		for _, rr := range reply.Ns {
			if cut, err := zone.ParseName(rr.Header().Name); err == nil && rr.Header().Rrtype == dns.TypeNS && name.Within(cut) {
				referral, err := collect(reply.Ns, cut, dns.TypeNS)
				if referral.Glue = glueIn(reply.Extra); err != nil || rrtype == dns.TypeNS && cut == name {
					return referral, err
				}
				return Answer{}, &Delegated{NS: referral.Set, Glue: referral.Glue}
			}
		}
	}
	return Answer{}, errors.New("its answer is not authoritative")
}

// Delegated is the error of asking for a name that the server has handed to another zone.
type Delegated struct {
	NS   zone.RRset
	Glue map[zone.Name][]string
}

func (d *Delegated) Error() string { return "it delegates " + d.NS.Name.Bare() + " to other servers" }

func exchange(ctx context.Context, server string, name zone.Name, rrtype uint16) (*dns.Msg, error) {
	question := new(dns.Msg).SetQuestion(name.String(), rrtype).SetEdns0(1232, true)
	question.RecursionDesired = false
	reply, _, err := (&dns.Client{Timeout: attemptTimeout}).ExchangeContext(ctx, question, server)
	// TCP also gets past rate limiting, which drops UDP replies when many are read back.
	if isTimeout(err) && ctx.Err() == nil || err == nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: attemptTimeout}).ExchangeContext(ctx, question, server)
	}
	if err != nil {
		return nil, fmt.Errorf("no answer (%s)", rootCause(err))
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("it answers %s", dns.RcodeToString[reply.Rcode])
	}
	return reply, nil
}

func glueIn(section []dns.RR) map[zone.Name][]string {
	glue := map[zone.Name][]string{}
	for _, rr := range section {
		if set, err := zone.FromRR(rr); err == nil {
			glue[set.Name] = append(glue[set.Name], AddressesIn(set)...)
		}
	}
	return glue
}

func isTimeout(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.As(err, &timeout) && timeout.Timeout()
}

// rootCause leaves out the local port, so that one fault reads the same each time.
func rootCause(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}

func collect(section []dns.RR, name zone.Name, rrtype uint16) (Answer, error) {
	answer := Answer{Set: zone.RRset{Name: name, Type: rrtype}}
	for _, rr := range section {
		one, err := zone.FromRR(rr)
		if err != nil {
			return Answer{}, err
		}
		switch sig, signs := rr.(*dns.RRSIG); {
		case one.Name != name:
		case one.Type == rrtype:
			answer.Set.TTL, answer.Set.Data = max(answer.Set.TTL, one.TTL), append(answer.Set.Data, one.Data...)
		case signs && sig.TypeCovered == rrtype:
			if until := time.Unix(int64(sig.Expiration), 0).UTC(); until.After(answer.SignedUntil) {
				answer.SignedUntil = until
			}
		}
	}
	answer.Set.Sort()
	return answer, nil
}
