package signers_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/signers"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
)

const identity = "a._uasi.example.com"

// signer speaks for one machine, with numbered keys.
type signer struct {
	*statetest.Site
	counter int64
}

func public(n int) renewal.Key {
	return renewal.Key{Algorithm: records.Ed25519, PublicKey: statetest.Key(n)[ed25519.SeedSize:]}
}

func offer(current, next, prover int) *renewal.Offer {
	return &renewal.Offer{Key: public(next), Proof: ed25519.Sign(statetest.Key(prover), renewal.OfferText(identity, public(current)))}
}

// joined gives a signer whose key 1 is active. Key 9 belongs to another identity.
func joined(t *testing.T, labels string) *signer {
	s := &signer{Site: statetest.New(t)}
	s.Apply(fmt.Sprintf("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {uasi: {keys: {a: {custody: remote, labels: %s}, b: {public_key: %s}}}}}", labels, statetest.Public(9)))
	_, err := fleet.CreateToken(t.Context(), s.State, store.Token{Name: "t", Actions: []store.Action{store.ActionJoin}, Names: config.Scope{identity}}, 0)
	s.Check(err)
	_, err = signers.Join(t.Context(), s.State, "t", renewal.Request{Identity: identity, Key: public(1)})
	s.Check(err)
	s.Run()
	s.must(1, nil)
	return s
}

func (s *signer) renew(key int, next *renewal.Offer) (renewal.Reply, *renewal.Refusal) {
	s.counter++
	request := renewal.Request{Identity: identity, Key: public(key), Counter: s.counter, Signing: true, Next: next}
	for {
		reply, err := signers.Renew(s.T.Context(), s.State, request)
		refusal, refused := errors.AsType[*renewal.Refusal](err)
		if !refused {
			s.Check(err)
		}
		if !refused || refusal.Challenge == "" {
			s.Run()
			return reply, refusal
		}
		request.Challenge = refusal.Challenge
	}
}

func (s *signer) must(key int, next *renewal.Offer) renewal.Reply {
	s.T.Helper()
	reply, refusal := s.renew(key, next)
	if refusal != nil {
		s.T.Fatal(refusal)
	}
	return reply
}

func (s *signer) refused(status, key int, next *renewal.Offer) renewal.Ending {
	s.T.Helper()
	_, refusal := s.renew(key, next)
	if refusal == nil || refusal.Status != status {
		s.T.Fatalf("want %d, got %+v", status, refusal)
	}
	return refusal.Ended
}

func TestAKeyIsSwappedInPlaceOnlyWhileItsSignerIsThere(t *testing.T) {
	s := joined(t, "fixed")
	s.Rotate("a")
	s.must(1, offer(1, 2, 2))
	s.Pass(30 * 24 * time.Hour)
	s.Run()
	statetest.Want(t, s.Identity("a").Problems, "stalled")
	if trail := s.Trail(identity); trail[len(trail)-1] != "made" {
		t.Fatal("without the signer:", trail)
	}
	if orders := s.must(1, offer(1, 2, 2)); !orders.Stay || !orders.Active {
		t.Fatalf("%+v", orders)
	}
	s.Pass(62 * time.Second)
	if orders := s.must(1, offer(1, 2, 2)); orders.Active || string(orders.Sign.PublicKey) != string(public(2).PublicKey) {
		t.Fatalf("%+v", orders)
	}
	if s.must(2, nil); s.States("a") != "retired active" || s.refused(http.StatusGone, 1, nil) != renewal.Retired {
		t.Fatal(s.States("a"))
	}
}

func TestAnOfferNeedsItsTurnItsProofAndAKeyOfItsOwn(t *testing.T) {
	s := joined(t, "dated")
	if orders := s.must(1, offer(1, 2, 2)); orders.Pending != "" {
		t.Fatal("a key was taken with no rotation due")
	}
	s.Rotate("a")
	s.refused(http.StatusForbidden, 1, offer(1, 2, 3))
	s.refused(http.StatusForbidden, 1, offer(3, 2, 2))
	s.refused(http.StatusConflict, 1, offer(1, 9, 9))
	s.refused(http.StatusForbidden, 9, nil)
	s.must(1, offer(1, 2, 2))
	// The new key cannot end the old one's service before caches have it.
	if s.must(2, nil); s.States("a") != "active pending" {
		t.Fatal(s.States("a"))
	}
}

func TestRevokingAKeyEndsTheOneThatItHasOffered(t *testing.T) {
	s := joined(t, "dated")
	s.Rotate("a")
	s.must(1, offer(1, 2, 2))
	s.RevokeAs(revoke.Request{Key: public(1).Public().Fingerprint()})
	if s.States("a") != "revoked revoked" || s.refused(http.StatusGone, 1, nil) != renewal.Revoked {
		t.Fatal(s.States("a"))
	}
	s.refused(http.StatusGone, 2, nil)
}
