package rotate_test

import (
	"log/slog"
	"testing"

	"github.com/keyzone/keyzone/internal/rotate"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

func TestARequestIsForAllOrNoneUnlessItIsLenient(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {a: {}, held: {public_key: " + statetest.Public(1) + "}, gone: {}}}}}")
	s.Revoke("gone")
	names := []zone.Name{s.Identity("a").Name, s.Identity("held").Name, s.Identity("gone").Name}
	_, err := rotate.Identities(t.Context(), s.State, slog.New(slog.DiscardHandler), names, false)
	if s.Run(); err == nil || s.States("a") != "active" {
		t.Fatal(err, s.States("a"))
	}
	skipped, err := rotate.Identities(t.Context(), s.State, slog.New(slog.DiscardHandler), names, true)
	if s.Run(); err != nil || len(skipped) != 2 || s.States("a") != "active pending" || s.States("gone") != "revoked" {
		t.Fatal(err, skipped, s.States("a"))
	}
}
