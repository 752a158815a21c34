package proof

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const (
	maxAliases     = 8
	maxTTL         = 86400
	maxNegativeTTL = 300 // UASI §9.5.3
	udpSize        = 1232
	rounds         = 3
)

type question struct {
	name   zone.Name
	rrtype uint16
}

// resolve follows CNAMEs, also those that the server left open, and gives how long the answer may be kept.
// The values of a type other than TXT are in wire form.
func (r *DNSResolver) resolve(ctx context.Context, name zone.Name, rrtype uint16) (Answer, uint32, error) {
	answer, ttl := Answer{Security: Secure}, uint32(maxTTL)
	for aliases := 0; ; {
		asked := name
		reply, trusted, err := r.ask(ctx, question{name, rrtype})
		if errors.Is(err, ErrBogus) {
			return Answer{Security: Bogus}, 0, err
		} else if err != nil {
			return Answer{}, 0, err
		}
		if !trusted || !reply.AuthenticatedData {
			answer.Security = Insecure
		}
		for alias := setAt(reply, name, dns.TypeCNAME); len(alias.Data) > 0; alias = setAt(reply, name, dns.TypeCNAME) {
			if aliases++; aliases > maxAliases {
				return Answer{}, 0, fmt.Errorf("the CNAMEs loop, or there are more than %d", maxAliases)
			}
			name, ttl = zone.Name(alias.Data[0]), min(ttl, alias.TTL)
		}
		if set := setAt(reply, name, rrtype); len(set.Data) > 0 {
			for _, rdata := range set.Data {
				if rrtype == dns.TypeTXT {
					answer.Values = append(answer.Values, zone.JoinTXT(rdata))
				} else {
					answer.Values = append(answer.Values, string(rdata))
				}
			}
			answer.ZeroTTL = set.TTL == 0 && (reply.Authoritative || signedWithZeroTTL(reply))
			return answer, min(ttl, set.TTL), nil
		}
		if name == asked {
			answer.NXDomain = reply.Rcode == dns.RcodeNameError
			return answer, min(ttl, negativeTTL(reply)), nil
		}
	}
}

// setAt gathers one RRset from the answer section, with its lowest TTL.
func setAt(reply *dns.Msg, name zone.Name, rrtype uint16) zone.RRset {
	set := zone.RRset{TTL: maxTTL}
	for _, rr := range reply.Answer {
		if header := rr.Header(); header.Rrtype != rrtype || header.Class != dns.ClassINET {
			continue
		}
		if one, err := zone.FromRR(rr); err == nil && one.Name == name {
			set.TTL, set.Data = min(set.TTL, soundTTL(rr.Header().Ttl)), append(set.Data, one.Data...)
		}
	}
	return set
}

// soundTTL reads a TTL with its top bit set as 0 (RFC 2181 §8).
func soundTTL(ttl uint32) uint32 {
	if ttl > math.MaxInt32 {
		return 0
	}
	return ttl
}

func signedWithZeroTTL(reply *dns.Msg) bool {
	return slices.ContainsFunc(reply.Answer, func(rr dns.RR) bool {
		sig, ok := rr.(*dns.RRSIG)
		return ok && sig.TypeCovered == dns.TypeTXT && sig.OrigTtl == 0
	})
}

// negativeTTL is 0 for a denial with no SOA (RFC 2308 §5).
func negativeTTL(reply *dns.Msg) uint32 {
	for _, rr := range reply.Ns {
		if soa, ok := rr.(*dns.SOA); ok {
			return min(soundTTL(soa.Hdr.Ttl), soa.Minttl, maxNegativeTTL)
		}
	}
	return 0
}

// ask gives the first server's reply that holds data or a denial.
func (r *DNSResolver) ask(ctx context.Context, q question) (reply *dns.Msg, trusted bool, err error) {
	patience := r.timeout / time.Duration(rounds*len(r.servers))
	for range rounds {
		for _, s := range r.servers {
			if reply, err = exchange(ctx, s.addr, q, false, patience); err != nil {
				err = fmt.Errorf("no answer from %s: %w", s.addr, err)
				continue
			}
			switch {
			case reply.Rcode == dns.RcodeServerFailure:
				// This is final. The next server might not validate, and would turn bogus into insecure.
				return nil, false, explainFailure(ctx, s.addr, q, reply, patience)
			case !isConclusive(reply):
				err = fmt.Errorf("%s answered %s", s.addr, dns.RcodeToString[reply.Rcode])
			case isReferral(reply):
				err = fmt.Errorf("%s does not recurse, and the name is outside its zones", s.addr)
			default:
				return reply, s.trusted, nil
			}
		}
	}
	return nil, false, err
}

func isConclusive(reply *dns.Msg) bool {
	return reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError
}

func isReferral(reply *dns.Msg) bool {
	has := func(rrtype uint16) bool {
		return slices.ContainsFunc(reply.Ns, func(rr dns.RR) bool { return rr.Header().Rrtype == rrtype })
	}
	return reply.Rcode == dns.RcodeSuccess && len(reply.Answer) == 0 && !reply.Authoritative && has(dns.TypeNS) && !has(dns.TypeSOA)
}

// explainFailure tells a bogus answer from an outage: by the extended error
// (RFC 8914), or else by whether the name resolves with checking disabled.
func explainFailure(ctx context.Context, addr string, q question, reply *dns.Msg, patience time.Duration) error {
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok && dns.ExtendedErrorCodeDNSBogus <= ede.InfoCode && ede.InfoCode <= dns.ExtendedErrorCodeNSECMissing {
				return fmt.Errorf("%w at %s: %s", ErrBogus, addr, dns.ExtendedErrorCodeToString[ede.InfoCode])
			}
		}
	}
	if unchecked, err := exchange(ctx, addr, q, true, patience); err == nil && isConclusive(unchecked) {
		return fmt.Errorf("%w at %s", ErrBogus, addr)
	}
	return fmt.Errorf("%s answered SERVFAIL", addr)
}

// exchange asks over UDP, and over TCP if the reply is cut short or never comes.
func exchange(ctx context.Context, addr string, q question, checkingDisabled bool, patience time.Duration) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(q.name.String(), q.rrtype).SetEdns0(udpSize, true)
	query.AuthenticatedData, query.CheckingDisabled = true, checkingDisabled
	reply, _, err := (&dns.Client{Timeout: patience}).ExchangeContext(ctx, query, addr)
	if err != nil || reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: patience}).ExchangeContext(ctx, query, addr)
	}
	if err != nil {
		return nil, err
	}
	if isConclusive(reply) && (reply.Truncated || !answers(reply, q)) {
		return nil, errors.New("the reply is cut short, or is to another question")
	}
	return reply, nil
}

func answers(reply *dns.Msg, q question) bool {
	if !reply.Response || len(reply.Question) != 1 || reply.Question[0].Qtype != q.rrtype {
		return false
	}
	echoed, err := zone.ParseName(reply.Question[0].Name)
	return err == nil && echoed == q.name
}
