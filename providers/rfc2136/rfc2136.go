// Package rfc2136 is the adapter for a primary that takes dynamic updates, such
// as BIND or Knot. Every message is signed with TSIG, every reply must be, and
// each update requires its RRsets to be as they were read.
package rfc2136

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

const (
	timeout = 5 * time.Second
	// batchBytes leaves room under 16 KiB, beyond which names cannot be compressed and some servers balk.
	batchBytes = 15_000
)

// Options names the primary and the TSIG key.
type Options struct {
	// Server is a host and a port.
	Server  string
	KeyName zone.Name
	// Algorithm is hmac-sha256 if empty.
	Algorithm string
	Secret    []byte
}

// Provider implements the libdns interfaces and providers.Batcher.
type Provider struct {
	providers.LibDNS
	options Options
	// wary is set once a prerequisite has failed, since an answer may then have come from a wildcard.
	wary atomic.Bool
}

// New makes no call.
func New(options Options) (*Provider, error) {
	if options.KeyName == "" || len(options.Secret) == 0 {
		return nil, errors.New("dynamic updates need a TSIG key")
	}
	p := &Provider{options: options}
	p.LibDNS = providers.NewLibDNS(p)
	return p, nil
}

func (p *Provider) secrets() map[string]string {
	return map[string]string{p.options.KeyName.String(): base64.StdEncoding.EncodeToString(p.options.Secret)}
}

// signed copies the message, since sending takes the signature off it.
func (p *Provider) signed(message *dns.Msg) *dns.Msg {
	algorithm := dns.Fqdn(strings.ToLower(cmp.Or(p.options.Algorithm, "hmac-sha256")))
	return message.Copy().SetTsig(p.options.KeyName.String(), algorithm, 300, time.Now().Unix())
}

// session is one TCP connection, which is made when it is first needed, and again after a fault.
type session struct {
	*Provider
	conn net.Conn
	// wildcards holds, by parent and type, what a wildcard answers with.
	wildcards map[providers.Key][]providers.Record
}

func (s *session) close() {
	if s.conn != nil {
		_ = s.conn.Close()
		s.conn = nil
	}
}

func (s *session) dial(ctx context.Context) (err error) {
	if s.conn == nil {
		s.conn, err = (&net.Dialer{Timeout: timeout}).DialContext(ctx, "tcp", s.options.Server)
	}
	return err
}

// exchange makes one attempt, and gives only a reply that the key has signed. permission is what the key needs.
func (s *session) exchange(ctx context.Context, message *dns.Msg, permission string) (*dns.Msg, error) {
	if err := s.dial(ctx); err != nil {
		return nil, s.explain(ctx, err, permission)
	}
	conn := s.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// A dns.Conn that is used twice mixes the last MAC into the next.
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: timeout, TsigSecret: s.secrets()}).ExchangeWithConnContext(ctx, s.signed(message), &dns.Conn{Conn: conn})
	switch {
	case err != nil:
		s.close()
		return nil, s.explain(ctx, err, permission)
	case reply.Rcode == dns.RcodeServerFailure:
		return nil, fmt.Errorf("%w: %s answers SERVFAIL", providers.ErrTemporary, s.options.Server)
	case reply.Rcode == dns.RcodeRefused && message.Opcode == dns.OpcodeUpdate: // an update policy goes by name
		return nil, fmt.Errorf("%w: %w", providers.ErrRejected, s.denied("REFUSED", permission))
	case reply.Rcode == dns.RcodeRefused || reply.Rcode == dns.RcodeNotAuth:
		return nil, s.denied(dns.RcodeToString[reply.Rcode], permission)
	case reply.IsTsig() == nil:
		return nil, fmt.Errorf("the reply from %s (%s) has no TSIG signature, so it cannot be trusted", s.options.Server, dns.RcodeToString[reply.Rcode])
	}
	return reply, nil
}

func (p *Provider) explain(ctx context.Context, err error, permission string) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, dns.ErrAuth):
		return p.denied("NOTAUTH", permission)
	case errors.Is(err, dns.ErrTime):
		return fmt.Errorf("the clocks of this machine and %s differ by more than TSIG allows", p.options.Server)
	case errors.Is(err, dns.ErrSig), errors.Is(err, dns.ErrNoSig), errors.Is(err, dns.ErrSecret), errors.Is(err, dns.ErrKeyAlg):
		return p.denied("without a valid TSIG signature", permission)
	}
	return fmt.Errorf("%w: no usable reply from %s: %s", providers.ErrTemporary, p.options.Server, pace.RootCause(err))
}

func (p *Provider) denied(answer, permission string) error {
	return fmt.Errorf("%s answers %s: it must hold the zone, know the TSIG key %s with this algorithm and secret, and give that key the permission to %s",
		p.options.Server, answer, p.options.KeyName.Bare(), permission)
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(asked, math.MaxInt32) }

// Load implements providers.Batcher.
func (*Provider) Load(change providers.Change) float64 {
	const fixed = 10 // type, class, TTL and length
	size := 0
	for _, edit := range change.Edits {
		size += len(change.Name) + fixed
		for _, records := range [][]providers.Record{edit.Old, edit.Remove, edit.Add} {
			for _, record := range records {
				size += len(change.Name) + fixed + len(record.Data)
			}
		}
	}
	return float64(size) / batchBytes
}

// wire gives a record with its RDATA byte for byte, in one of the classes of RFC 2136 §2.4 and §2.5.
func wire(key providers.Key, class uint16, ttl uint32, rdata []byte) dns.RR {
	return &dns.RFC3597{Hdr: dns.RR_Header{Name: key.Name.String(), Rrtype: key.Type, Class: class, Ttl: ttl}, Rdata: fmt.Sprintf("%x", rdata)}
}

// asRead gives the prerequisites that an RRset is exactly old.
func asRead(key providers.Key, old []providers.Record) (prerequisites []dns.RR) {
	if len(old) == 0 {
		return []dns.RR{wire(key, dns.ClassNONE, 0, nil)}
	}
	for _, record := range old {
		prerequisites = append(prerequisites, wire(key, dns.ClassINET, 0, record.Data))
	}
	return prerequisites
}

// Write implements providers.Batcher.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	s := &session{Provider: p}
	defer s.close()
	err := s.update(ctx, updateOf(origin, changes, nil))
	if !errors.Is(err, providers.ErrConflict) {
		return "", err
	}
	p.wary.Store(true)
	if whole := s.misspelt(ctx, origin, changes); len(whole) > 0 {
		err = s.update(ctx, updateOf(origin, changes, whole))
	}
	return "", err
}

// updateOf gives the message for the changes. The RRsets in whole need only exist, and are written anew.
func updateOf(origin zone.Name, changes []providers.Change, whole map[providers.Key]bool) *dns.Msg {
	message := new(dns.Msg).SetUpdate(origin.String())
	var additions []dns.RR
	for _, change := range changes {
		for _, edit := range change.Edits {
			key, removed, added := providers.Key{Name: change.Name, Type: edit.Type}, edit.Remove, edit.Add
			if whole[key] {
				message.Answer, message.Ns = append(message.Answer, wire(key, dns.ClassANY, 0, nil)), append(message.Ns, wire(key, dns.ClassANY, 0, nil))
				removed, added = nil, append(edit.Kept(), edit.Add...)
			} else {
				message.Answer = append(message.Answer, asRead(key, edit.Old)...)
			}
			for _, record := range removed {
				message.Ns = append(message.Ns, wire(key, dns.ClassNONE, 0, record.Data))
			}
			for _, record := range added {
				additions = append(additions, wire(key, dns.ClassINET, record.TTL, record.Data))
			}
		}
	}
	message.Ns = append(message.Ns, additions...)
	return message
}

// misspelt finds the RRsets that are still as they were read, and whose prerequisite fails all the same. PowerDNS compares
// the text in its database, which differs from what it serves where a long TXT value was typed as one string. No
// update can name such a value, not even to delete it. Any doubt leaves the conflict standing.
func (s *session) misspelt(ctx context.Context, origin zone.Name, changes []providers.Change) map[providers.Key]bool {
	suspects := map[providers.Key][]providers.Record{}
	for _, change := range changes {
		for _, edit := range change.Edits {
			key := providers.Key{Name: change.Name, Type: edit.Type}
			if len(edit.Old) == 0 || !errors.Is(s.require(ctx, origin, key, edit.Old), providers.ErrConflict) {
				continue
			}
			if now, err := s.answer(ctx, origin, key); errors.Is(err, errHidden) || err == nil && sameData(key, now, edit.Old) {
				suspects[key] = edit.Old
			}
		}
	}
	if len(suspects) == 0 {
		return nil
	}
	// An answer may come from the server's cache, and a transfer does not.
	listed, _ := s.transfer(ctx, origin)
	whole := map[providers.Key]bool{}
	for key, old := range suspects {
		if sameData(key, listed, old) {
			whole[key] = true
		}
	}
	return whole
}

// sameData reports whether the records hold exactly the old values for an RRset.
func sameData(key providers.Key, records, old []providers.Record) bool {
	values := func(records []providers.Record) (all []string) {
		for _, record := range records {
			if record.Key == key {
				all = append(all, string(record.Data))
			}
		}
		slices.Sort(all)
		return all
	}
	return slices.Equal(values(records), values(old))
}

// require asks the server whether an RRset is exactly old, and changes nothing.
func (s *session) require(ctx context.Context, origin zone.Name, key providers.Key, old []providers.Record) error {
	probe := new(dns.Msg).SetUpdate(origin.String())
	probe.Answer = asRead(key, old)
	return s.update(ctx, probe)
}

func (s *session) update(ctx context.Context, message *dns.Msg) error {
	reply, err := s.exchange(ctx, message, "update these names")
	if err != nil {
		return err
	}
	switch answer := s.options.Server + " answers " + dns.RcodeToString[reply.Rcode]; reply.Rcode {
	case dns.RcodeSuccess:
		return nil
	case dns.RcodeNXRrset, dns.RcodeYXRrset, dns.RcodeNameError, dns.RcodeYXDomain:
		return fmt.Errorf("%w: %s", providers.ErrConflict, answer)
	default:
		return errors.New(answer + " to an update")
	}
}
