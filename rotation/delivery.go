package rotation

import "github.com/keyzone/keyzone/selectors"

// NextDelivery gives the identity's next step towards its signer. Delivering a
// pending key is what makes it active.
func NextDelivery(id *selectors.Identity) Step {
	if key := id.Newest(selectors.Active); key != nil && key.Custody.Delivered() {
		if want := id.Receipt(key); !want.SameKeyAndPlace(id.Delivered) || !want.Expires.Equal(id.Delivered.Expires) || want.Repeats != id.Delivered.Repeats {
			return afterFailure(id, Step{Action: Deliver, Key: key})
		}
	}
	var next Step
	if key := id.Newest(selectors.Pending); key != nil && key.Custody.Delivered() {
		if at, ok := usable(id, key); ok {
			next = Step{Deliver, key, at}
		}
	}
	// A key that has ended goes at once, unless its successor does.
	next.consider(withdrawal(id))
	if next.Action == "" {
		return next
	}
	return afterFailure(id, next)
}

func withdrawal(id *selectors.Identity) Step {
	switch key := id.Find(id.Delivered.Fingerprint); {
	case id.Delivered.Fingerprint != "" && (key == nil || !key.Live()):
		return Step{Action: Withdraw}
	// A mail server signs with what its tables list, and a key drains only once it has stopped.
	case key != nil && key.State == selectors.Draining && id.Delivered.To.Format != "" && !id.Delivered.Unlisted:
		return Step{Action: Withdraw, Key: key}
	case id.Untold != nil:
		return Step{Action: Tell}
	}
	return Step{}
}
