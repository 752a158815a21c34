package providers_test

import (
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/test/clouds"
)

// unsign is the relay's own fault: a reply that says all is well, with no signature.
const unsign clouds.Fault = 100

// relay stands before a real primary, and gives it the faults of the cloud models.
type relay struct {
	addr, primary string

	mu    sync.Mutex
	calls []clouds.Call
	pick  func(clouds.Call) clouds.Fault
}

func newRelay(t *testing.T, primary string) *relay {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	r := &relay{addr: listener.Addr().String(), primary: primary}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go r.serve(&dns.Conn{Conn: conn})
		}
	}()
	return r
}

func (r *relay) Fail(pick func(clouds.Call) clouds.Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pick = pick
}

func (r *relay) Calls() (calls []clouds.Call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	calls, r.calls = r.calls, nil
	return calls
}

func (r *relay) note(request *dns.Msg) clouds.Fault {
	call := clouds.Call{Method: http.MethodGet, URL: "name=" + request.Question[0].Name, At: time.Now()}
	if request.Opcode == dns.OpcodeUpdate {
		call.Method = http.MethodPost
	} else if request.Question[0].Qtype == dns.TypeAXFR {
		call.URL = "AXFR"
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.calls = append(r.calls, call); r.pick == nil {
		return clouds.None
	}
	return r.pick(call)
}

func (r *relay) serve(client *dns.Conn) {
	defer client.Close()
	server, err := dns.Dial("tcp", r.primary)
	if err != nil {
		return
	}
	defer server.Close()
	for {
		wire, err := client.ReadMsgHeader(nil)
		var request dns.Msg
		if err != nil || request.Unpack(wire) != nil {
			return
		}
		fault := r.note(&request)
		if rcode, own := map[clouds.Fault]int{
			clouds.Throttle: dns.RcodeServerFailure, clouds.ServerError: dns.RcodeServerFailure, clouds.Deny: dns.RcodeRefused, unsign: dns.RcodeSuccess,
		}[fault]; own {
			reply := new(dns.Msg).SetRcode(&request, rcode)
			reply.Authoritative = true
			_ = client.WriteMsg(reply)
			continue
		}
		_, _ = server.Write(wire)
		for soas, more := 0, true; more; {
			var reply dns.Msg
			if wire, err = server.ReadMsgHeader(nil); err != nil || reply.Unpack(wire) != nil || fault == clouds.LoseReply {
				return
			}
			for _, rr := range reply.Answer {
				if rr.Header().Rrtype == dns.TypeSOA {
					soas++
				}
			}
			if more = request.Question[0].Qtype == dns.TypeAXFR && soas == 1; !more && fault == clouds.CutShort {
				return
			}
			_, _ = client.Write(wire)
		}
	}
}
