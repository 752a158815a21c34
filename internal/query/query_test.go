package query

import (
	"errors"
	"net"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// answerOf asks a server that gives one fixed reply for a TXT set.
func answerOf(t *testing.T, authoritative bool, rcode int, answer, authority string) (Answer, error) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	section := func(line string) []dns.RR {
		if rr, _ := dns.NewRR(line); rr != nil {
			return []dns.RR{rr}
		}
		return nil
	}
	go dns.ActivateAndServe(nil, socket, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) { //nolint:errcheck // it ends with its socket
		reply := new(dns.Msg).SetRcode(query, rcode)
		reply.Authoritative, reply.Answer, reply.Ns = authoritative, section(answer), section(authority)
		_ = w.WriteMsg(reply)
	}))
	name, _ := zone.ParseName("a._saip.example.com")
	return DNS{}.Ask(t.Context(), socket.LocalAddr().String(), name, dns.TypeTXT)
}

func TestOnlyAnAuthoritativeAnswerCounts(t *testing.T) {
	const soa = "example.com. SOA ns. h. 1 1 1 1 1"
	if answer, err := answerOf(t, true, dns.RcodeNameError, "", soa); err != nil || len(answer.Set.Data)+len(answer.Alias.Data) > 0 {
		t.Error(answer, err)
	}
	for _, rcode := range []int{dns.RcodeSuccess, dns.RcodeNameError} {
		if _, err := answerOf(t, false, rcode, "", soa); err == nil {
			t.Errorf("a cache's %s counts as absence", dns.RcodeToString[rcode])
		}
	}
	if _, err := answerOf(t, true, dns.RcodeServerFailure, "", ""); err == nil {
		t.Error("SERVFAIL counts as absence")
	}
}

func TestAnAliasOrAReferralIsNotAbsence(t *testing.T) {
	// The rcode is about the alias's target.
	if answer, err := answerOf(t, true, dns.RcodeNameError, "A._saip.example.com. 70 CNAME b.example.com.", ""); err != nil || answer.Alias.TTL != 70 {
		t.Error(answer, err)
	}
	_, err := answerOf(t, false, dns.RcodeSuccess, "", "_saip.example.com. NS ns.example.net.")
	if cut, ok := errors.AsType[*Delegated](err); !ok || HostsIn(cut.NS)[0].Bare() != "ns.example.net" {
		t.Error(err)
	}
}
