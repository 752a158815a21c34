package authserver

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const (
	notifyTimeout = 2 * time.Second
	// The pause between attempts doubles, so they span about four minutes.
	notifyAttempts   = 10
	firstNotifyPause = 500 * time.Millisecond
	// notifyWindow is per secondary, so a dead one holds up no other.
	notifyWindow = 16
)

// notifier tells secondaries of new versions (RFC 1996).
type notifier struct {
	server *Server

	mu      sync.Mutex
	pending map[notice]chan struct{} // a signal says that the zone changed again
	windows map[netip.AddrPort]chan struct{}
}

type notice struct {
	origin zone.Name
	target netip.AddrPort
}

// announce never blocks. Changes that come faster than a secondary replies share one NOTIFY.
func (n *notifier) announce(origin zone.Name) {
	s := n.server
	targets := s.access.Load().policies[origin].Notify
	if len(targets) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.listeners) == 0 || s.stopping.Err() != nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, target := range targets {
		job := notice{origin, target}
		if n.windows[target] == nil {
			n.windows[target] = make(chan struct{}, notifyWindow)
		}
		if n.pending[job] == nil {
			changed, window, source := make(chan struct{}, 1), n.windows[target], s.sourceFor(target.Addr())
			n.pending[job] = changed
			s.running.Go(func() { n.deliver(job, source, changed, window) })
			continue
		}
		select {
		case n.pending[job] <- struct{}{}:
		default:
		}
	}
}

// sourceFor picks a listening address, since secondaries accept NOTIFY only from their primary's.
func (s *Server) sourceFor(target netip.Addr) net.Addr {
	for _, l := range s.listeners {
		if ip := l.addr.Addr(); ip.Is4() == target.Unmap().Is4() && ip.IsLoopback() == target.IsLoopback() && !ip.IsUnspecified() {
			return net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 0))
		}
	}
	return nil
}

func (n *notifier) deliver(job notice, source net.Addr, changed, window chan struct{}) {
	s := n.server
	for attempt := 0; ; {
		select {
		case window <- struct{}{}:
		case <-s.stopping.Done():
			return
		}
		err := s.sendNotify(job, source)
		<-window
		if attempt++; err != nil && attempt < notifyAttempts {
			select {
			case <-changed:
				attempt = 0
			case <-time.After(firstNotifyPause << (attempt - 1)):
			case <-s.stopping.Done():
				return
			}
			continue
		}
		if err != nil {
			s.counters.notifiesFailed.Add(1)
			s.log.Warn("a secondary does not acknowledge NOTIFY", "zone", job.origin, "secondary", job.target, "error", err)
		}
		if n.finish(job) {
			return
		}
		attempt = 0
	}
}

// finish ends a job, unless the zone changed while its NOTIFY was under way.
func (n *notifier) finish(job notice) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	select {
	case <-n.pending[job]:
		return false
	default:
		delete(n.pending, job)
		return true
	}
}

// sendNotify makes one attempt, with the zone and the policy as they are now.
func (s *Server) sendNotify(job notice, source net.Addr) error {
	rules, z := s.access.Load(), s.current(job.origin)
	policy := rules.policies[job.origin]
	if z == nil || !slices.Contains(policy.Notify, job.target) {
		return nil
	}
	soa, err := zone.RRset{Name: job.origin, Type: dns.TypeSOA, TTL: z.soa.ttl(), Data: [][]byte{z.soa.first()}}.RRs()
	if err != nil {
		return err
	}
	for _, name := range policy.keys() {
		if err = s.exchangeNotify(job, source, soa, rules.keys[name]); err == nil {
			s.counters.notifies.Add(1)
			break
		}
	}
	return err
}

// exchangeNotify signs with key, unless that is the zero value.
func (s *Server) exchangeNotify(job notice, source net.Addr, soa []dns.RR, key tsigKey) error {
	request := new(dns.Msg).SetNotify(job.origin.String())
	request.Answer, request.Compress = soa, true
	client := dns.Client{Timeout: notifyTimeout, UDPSize: maxUDPSize, Dialer: &net.Dialer{LocalAddr: source}}
	signed := key.Name != ""
	if signed {
		client.TsigSecret = map[string]string{key.Name.String(): base64.StdEncoding.EncodeToString(key.Secret)}
		request.SetTsig(key.Name.String(), key.algorithm.String(), tsigFudge, time.Now().Unix())
	}
	conn, err := client.Dial(job.target.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(s.stopping, func() { _ = conn.Close() })()
	reply, _, err := client.ExchangeWithConn(request, conn)
	switch {
	case err != nil:
		return err
	case reply.Rcode != dns.RcodeSuccess:
		return fmt.Errorf("it replied %s", dns.RcodeToString[reply.Rcode])
	case signed && reply.IsTsig() == nil:
		return errors.New("its reply is not signed")
	}
	return nil
}
