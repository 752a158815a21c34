package authserver

import (
	"compress/gzip"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

type ferretReply struct {
	Rcode             string
	AA                bool
	Answer, Authority []string
}

type ferretCase struct {
	ID                   int
	Origin, Qname, Qtype string
	Zone                 []string
	Accepted             []ferretReply
}

func sameRecords(t *testing.T, got []dns.RR, want []string) bool {
	return len(got) == len(want) && !slices.ContainsFunc(want, func(text string) bool {
		rr, err := dns.NewRR(text)
		must(t, err)
		return !slices.ContainsFunc(got, func(other dns.RR) bool { return other.String() == rr.String() })
	})
}

func TestFerretCases(t *testing.T) {
	file, err := os.Open(testenv.Data(t, "ferret-valid.jsonl.gz"))
	must(t, err)
	defer file.Close()
	text, err := gzip.NewReader(file)
	must(t, err)
	s := New(Config{})
	addr, count := listen(t, s, "127.0.0.1:0"), 0
	for decoder := json.NewDecoder(text); decoder.More(); count++ {
		var c ferretCase
		must(t, decoder.Decode(&c))
		origin := nameOf(t, c.Origin)
		s.SetZone(build(t, origin, parseSets(t, origin, strings.Join(c.Zone, "\n"))))
		reply := exchangeWith(t, "udp", addr, query(c.Qname, dns.StringToType[c.Qtype]))
		s.RemoveZone(origin)
		if !slices.ContainsFunc(c.Accepted, func(want ferretReply) bool {
			return dns.RcodeToString[reply.Rcode] == want.Rcode && reply.Authoritative == want.AA &&
				sameRecords(t, reply.Answer, want.Answer) && (len(want.Answer) > 0 || sameRecords(t, reply.Ns, want.Authority))
		}) {
			t.Errorf("case %d: %s %s in %q\ngot %d %s | %s\nwant %v", c.ID, c.Qname, c.Qtype, c.Zone, reply.Rcode, lines(reply.Answer), lines(reply.Ns), c.Accepted)
		}
	}
	if count != 6337 {
		t.Errorf("ran %d cases", count)
	}
}
