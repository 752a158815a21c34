// Package signers is the controller's side of remote custody. It takes the keys that
// signers on other machines have made, and tells each what to do next. The caller has
// checked a request's signature.
package signers

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/delivery"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

func refuse(status int, format string, args ...any) *renewal.Refusal {
	return &renewal.Refusal{Status: status, Message: fmt.Sprintf(format, args...)}
}

func open(ch *change.Change, identity string) (*change.Identity, error) {
	name, err := config.ParseName(identity)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "the identity is not a domain name")
	}
	return ch.Identity(name)
}

func kindOf(spec selectors.Spec) renewal.Kind {
	kind := renewal.Kind{Algorithm: spec.Algorithm}
	if spec.Algorithm == records.RS256 {
		kind.Bits = cmp.Or(spec.Bits, 2048)
	}
	return kind
}

func fits(key records.PublicKey, kind renewal.Kind) bool {
	return key.Algorithm == kind.Algorithm && keystore.Bits(key) == kind.Bits
}

// take makes a signer's key the identity's pending one.
func take(ch *change.Change, id *change.Identity, public records.PublicKey, parent string, prev []byte) (*selectors.Key, error) {
	key, err := ch.TakeKey(id, public, prev)
	if refused, ok := errors.AsType[change.Refused](err); ok {
		return nil, refuse(http.StatusConflict, "%s cannot have this key: %v", id.Name.Bare(), refused)
	} else if err != nil {
		return nil, err
	}
	key.Parent, key.Challenge = parent, rand.Text()
	return key, nil
}

// successor gives the pending key that the holder of key has made, which may be key itself; or nil.
func successor(id *change.Identity, key *selectors.Key) *selectors.Key {
	if pending := id.Newest(selectors.Pending); pending != nil && (pending == key || pending.Parent == key.PublicKey().Fingerprint()) {
		return pending
	}
	return nil
}

// dueStep gives the step that the holder of key can take now, or "".
func dueStep(ch *change.Change, id *change.Identity, key *selectors.Key) rotation.Action {
	step := rotation.NextRemote(&id.Identity.Identity, ch.Now)
	if !step.Due(ch.Now) || step.Key != successor(id, key) {
		return ""
	}
	return step.Action
}

// ordersFor changes nothing. key is pending or active.
func ordersFor(ch *change.Change, id *change.Identity, key *selectors.Key) (orders renewal.Orders, err error) {
	var sign *selectors.Key
	if key.State == selectors.Active {
		sign = key
	}
	next := successor(id, key)
	if next != nil {
		orders.Pending, orders.Stay = next.PublicKey().Fingerprint(), next.Swapped
	}
	switch dueStep(ch, id, key) {
	case rotation.AwaitKey:
		orders.Make = new(kindOf(id.Spec))
	case rotation.AwaitSwap:
		orders.Stay = true
	case rotation.AwaitSwitch:
		sign = next
	}
	if orders.Directory, err = directoryOrders(ch, id); err != nil {
		return orders, err
	}
	if orders.Deliver = signersDelivery(id); sign != nil {
		info, err := delivery.Describe(id, *sign)
		orders.Sign, orders.Kept, orders.Active = &info, id.LabelsInService(sign.Label), sign.State == selectors.Active
		return orders, err
	}
	return orders, nil
}

// signersDelivery is what the declaration says of the signer's files. A folder and a command are of the controller's machine.
func signersDelivery(id *change.Identity) selectors.Delivery {
	to := id.Spec.Deliver
	to.Dir, to.Run = "", nil
	return to
}
