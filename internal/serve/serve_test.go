package serve_test

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/serve"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/testenv"
)

func startReplica(s *statetest.Site, address string) (*serve.Daemon, error) {
	server := config.Server{Listen: []netip.AddrPort{netip.MustParseAddrPort(address)}}
	d, err := serve.Start(s.T.Context(), s.State, serve.Options{Server: server, Replica: true, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		s.T.Cleanup(func() { _ = d.Shutdown(context.Background()) })
	}
	return d, err
}

func TestTheServerFollowsZonesThatComeChangeAndGoElsewhere(t *testing.T) {
	s, address := statetest.New(t), testenv.FreeAddr(t)
	host := s.Host("ns.host.test", "example.org")
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}")
	d, err := startReplica(s, address)
	s.Check(err)
	keys := func(name string) (int, error) {
		s.Check(d.Sync(t.Context()))
		answer, err := query.DNS{}.Ask(t.Context(), address, statetest.Name(name), dns.TypeTXT)
		return len(answer.Set.Data), err
	}
	if _, err := keys("a._saip.example.net"); err == nil {
		t.Fatal("it answers for a zone that is not declared")
	}
	_, err = s.Store("zones: {example.com: {nameservers: [ns.test]}, example.net: {nameservers: [ns.test]}, example.org: " + host.Settings + "}\n" +
		"domains: {example.net: {saip: {agents: {a: {public_key: " + statetest.Public(1) + "}}}}}")
	s.Check(err)
	if count, err := keys("a._saip.example.net"); err != nil || count != 1 {
		t.Fatal(count, err)
	}
	if _, err := keys("example.org"); err == nil {
		t.Fatal("it answers for a provider's zone")
	}
	s.Revoke("a")
	if count, err := keys("a._saip.example.net"); err != nil || count != 0 {
		t.Fatal(count, err)
	}
}

func TestAServerThatCannotListenIsNotWaitedFor(t *testing.T) {
	s, address := statetest.New(t), testenv.FreeAddr(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {a: {}}}}}")
	taken, err := net.Listen("tcp", address)
	s.Check(err)
	defer taken.Close()
	if _, err := startReplica(s, address); err == nil {
		t.Fatal("it started on a port that is taken")
	}
	if result := s.Revoke("a"); !result.Confirmed || result.Zones[0].Servers != 0 {
		t.Fatalf("%+v", result)
	}
}
