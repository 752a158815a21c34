package signers

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"net/http"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

// Renew takes a signer's news, and gives its orders. A request that lacks the challenge
// writes nothing, so a signer can cheaply ask whether its orders have changed.
func Renew(ctx context.Context, s *state.State, request renewal.Request) (reply renewal.Reply, _ error) {
	if err := s.Read(ctx, func(ch *change.Change) error {
		_, _, err := admit(ch, request)
		return err
	}); err != nil {
		return reply, err
	}
	var refusal error
	err := s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		id, key, err := admit(ch, request)
		if err != nil {
			return err
		}
		sign := signOfSecondHolder(id, key, request)
		key.Challenge, key.Counter, id.Signer = rand.Text(), request.Counter, cmp.Or(id.Signer, &selectors.Signer{})
		if id.Touch(); sign != "" {
			refusal = noteTheft(ch, id, key, sign) // it must be stored, so it is not the transaction's error
			return nil
		}
		refusal, id.Signer.Seen = nil, ch.Now
		if err := follow(ch, id, key, request); err != nil {
			return err
		}
		reply, err = answer(ch, id, request)
		return err
	})
	return reply, cmp.Or(err, refusal)
}

// admit finds the key of a request, and refuses one that has ended or is not fresh.
func admit(ch *change.Change, request renewal.Request) (*change.Identity, *selectors.Key, error) {
	id, err := open(ch, request.Identity)
	if err != nil {
		return nil, nil, err
	}
	if revoked, err := ch.Tx.RevokedKeys(store.FingerprintOf(request.Public())); err != nil || len(revoked) > 0 {
		return nil, nil, cmp.Or[error](err, ended(renewal.Revoked))
	}
	var key *selectors.Key
	if id != nil {
		key = id.Find(request.Public().Fingerprint())
	}
	if key == nil || key.Custody != selectors.Remote {
		return nil, nil, refuse(http.StatusForbidden, "the controller does not know this key as one of that identity; if its state was restored, run `keyzone join` with a new token")
	}
	if ending := endingOf(id, key); ending != "" && (!hasMovedOn(id, key) || key.State == selectors.Revoked) {
		return nil, nil, ended(ending)
	}
	if err := refuseWithheld(id); err != nil || subtle.ConstantTimeCompare([]byte(request.Challenge), []byte(key.Challenge)) == 1 && key.Challenge != "" {
		return id, key, err
	}
	stale := refuse(http.StatusUnauthorized, "the request lacks the current challenge")
	if stale.Challenge = key.Challenge; endingOf(id, key) == "" {
		orders, err := ordersFor(ch, id, key)
		if stale.Version = orders.Version(); err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, stale
}

func endingOf(id *change.Identity, key *selectors.Key) renewal.Ending {
	switch {
	case key.State == selectors.Revoked:
		return renewal.Revoked
	case key.State == selectors.Retired:
		return renewal.Retired
	case id.Removed:
		return renewal.Removed
	case key.State == selectors.Draining:
		return renewal.Replaced
	}
	return ""
}

func ended(ending renewal.Ending) *renewal.Refusal {
	return &renewal.Refusal{Status: http.StatusGone, Ended: ending, Message: map[renewal.Ending]string{
		renewal.Revoked:  "its key is revoked",
		renewal.Retired:  "its key is retired",
		renewal.Replaced: "another key has taken the place of its own",
		renewal.Removed:  "it is no longer declared",
	}[ending]}
}

// hasMovedOn reports whether a holder of key has signed a request with its successor. That one never uses key again.
func hasMovedOn(id *change.Identity, key *selectors.Key) bool {
	fingerprint := key.PublicKey().Fingerprint()
	return slices.ContainsFunc(id.Keys, func(later selectors.Key) bool { return later.Parent == fingerprint && later.Counter > 0 })
}

// signOfSecondHolder says why a request cannot come from the machine that has used its key so far, or gives "".
func signOfSecondHolder(id *change.Identity, key *selectors.Key, request renewal.Request) string {
	switch next := successor(id, key); {
	case hasMovedOn(id, key):
		return "one has switched to the next key, and one still renews the old"
	case next != nil && next != key && (request.Next == nil || !request.Next.Public().Equal(next.PublicKey())):
		return "one has made the next key, and one does not have it"
	case request.Counter <= key.Counter:
		return "they count their requests apart"
	}
	return ""
}

// noteTheft revokes nothing: the controller cannot tell the thief from the owner, and a signer that was restored from a snapshot looks the same.
func noteTheft(ch *change.Change, id *change.Identity, key *selectors.Key, sign string) *renewal.Refusal {
	cause := fmt.Sprintf("two machines hold the %s: %s", change.DescribeKey(id.Spec, *key), sign)
	if id.Signer.Theft.IsZero() {
		id.Signer.Theft = ch.Now
		ch.Audit("theft", id.Name, cause, "")
		ch.Event("theft", id.Name, cause)
	}
	refusal := refuse(http.StatusConflict, "%s; this counts as a theft, and the controller's operator has been told", cause)
	if key.State == selectors.Retired {
		refusal.Status, refusal.Ended, refusal.Message = http.StatusGone, renewal.Retired, "its key is retired, and "+refusal.Message
	}
	return refusal
}

// follow takes the steps that the request allows. Pointers to keys are stale afterwards.
func follow(ch *change.Change, id *change.Identity, key *selectors.Key, request renewal.Request) error {
	const maxFailure = 300
	next, step := successor(id, key), dueStep(ch, id, key)
	switch {
	case request.Failure != "":
		return ch.FailDelivery(id, next, fmt.Errorf("delivery failed on the signer's machine: %.*s", maxFailure, request.Failure))
	case next == key && request.Signing && (key.Released || step == rotation.AwaitSwitch):
		ch.Succeed(id)
		return ch.Activate(id)
	case step == rotation.AwaitSwap:
		ch.Swap(id, next)
	case step == rotation.AwaitKey && request.Next != nil && fits(request.Next.Public(), kindOf(id.Spec)) && id.Find(request.Next.Public().Fingerprint()) == nil:
		return takeOffer(ch, id, request)
	case next == nil:
		ch.Succeed(id)
	}
	return nil
}

func takeOffer(ch *change.Change, id *change.Identity, request renewal.Request) error {
	offer := request.Next
	if err := offer.Verify(renewal.OfferText(request.Identity, request.Key), offer.Proof); err != nil {
		return refuse(http.StatusForbidden, "the proof of the next key fails: %v", err)
	}
	var prev []byte
	if id.Vouches() && len(request.PublicKey) == ed25519.PublicKeySize && ed25519.Verify(request.PublicKey, offer.PublicKey, offer.Prev) {
		prev = offer.Prev
	}
	_, err := take(ch, id, offer.Public(), request.Public().Fingerprint(), prev)
	return err
}

// answer publishes what has changed. From the moment that it orders a switch, the new key may be in use.
func answer(ch *change.Change, id *change.Identity, request renewal.Request) (renewal.Reply, error) {
	if err := ch.Advance(id); err != nil {
		return renewal.Reply{}, err
	}
	if err := takeSignatures(ch, id, request.Directory); err != nil {
		return renewal.Reply{}, err
	}
	key := id.Find(request.Public().Fingerprint())
	if key == nil || !key.Live() {
		return renewal.Reply{}, ended(renewal.Retired)
	}
	if dueStep(ch, id, key) == rotation.AwaitSwitch {
		successor(id, key).Released = true
	}
	orders, err := ordersFor(ch, id, key)
	return renewal.Reply{Orders: orders, Version: orders.Version(), Challenge: key.Challenge}, err
}
