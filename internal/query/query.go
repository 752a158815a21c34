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
}

// Network reaches nameservers over DNS.
type Network struct{}

const attemptTimeout = 1500 * time.Millisecond

// Ask gives what a server, given as host:port, holds for a name and type. For
// NS it also takes the delegation in a referral.
func (Network) Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (Answer, error) {
	reply, err := exchange(ctx, server, name, rrtype, false)
	if err != nil {
		return Answer{}, err
	}
	answer, err := collect(reply.Answer, name, rrtype)
	if err != nil || reply.Authoritative {
		answer.Apex = rrtype == dns.TypeNS && len(answer.Set.Data) > 0
		return answer, err
	}
	if len(reply.Answer) == 0 && !reply.RecursionAvailable {
		for _, rr := range reply.Ns {
			if cut, err := zone.ParseName(rr.Header().Name); err == nil && rr.Header().Rrtype == dns.TypeNS && name.Within(cut) {
				answer, err := collect(reply.Ns, name, rrtype)
				if err != nil || rrtype == dns.TypeNS && cut == name {
					return answer, err
				}
				return answer, &Delegated{cut}
			}
		}
	}
	return Answer{}, errors.New("its answer is not authoritative")
}

// Delegated is the error of asking for a name that the server has handed to another zone.
type Delegated struct{ Cut zone.Name }

func (d *Delegated) Error() string { return "it delegates " + d.Cut.Bare() + " to other servers" }

func exchange(ctx context.Context, server string, name zone.Name, rrtype uint16, recursive bool) (*dns.Msg, error) {
	question := new(dns.Msg).SetQuestion(name.String(), rrtype).SetEdns0(1232, !recursive)
	question.RecursionDesired = recursive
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
