package remote

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/records"
)

// follow carries out the controller's orders until it has to wait.
func (r *run) follow(ctx context.Context) (reply renewal.Reply, err error) {
	if err := r.resumeJoin(ctx); err != nil {
		return reply, err
	}
	if r.Key == nil && r.Ended != "" {
		return reply, cmp.Or(r.withdraw(ctx, r.Ended), endedError(r.Ended))
	} else if r.Key == nil {
		return reply, fault.WithHint(errors.New("its join was cut off before the controller had the key"), "run the same `keyzone join` again")
	}
	const mostSteps = 8 // a rotation has five at most
	for range mostSteps {
		reply, err = r.ask(ctx, "")
		if refusal, ok := errors.AsType[*renewal.Refusal](err); ok && refusal.Ended != "" {
			return reply, r.stop(ctx, refusal)
		} else if err != nil {
			return reply, err
		}
		if again, err := r.obey(ctx, reply.Orders); err != nil || !again {
			return reply, err
		}
	}
	return reply, errors.New("the controller does not take the keys that it asks for")
}

// ask tells the controller where the signer stands.
func (r *run) ask(ctx context.Context, failure string) (renewal.Reply, error) {
	offer, err := r.offer()
	if err != nil {
		return renewal.Reply{}, err
	}
	return r.send(ctx, r.Key, renewal.Request{Signing: r.Signing, Next: offer, Failure: failure, Directory: r.signatures})
}

// send counts a request before it leaves, and repeats it if it lacked the challenge.
func (r *run) send(ctx context.Context, key []byte, request renewal.Request) (reply renewal.Reply, err error) {
	r.Counter++
	if err := r.save(); err != nil {
		return reply, err
	}
	request.Identity, request.Counter = r.identity, r.Counter
	const tries = 3
	for range tries {
		request.Challenge = r.challenge
		reply, err = r.controller.send(ctx, renewal.RenewPath, "", key, request)
		stale, ok := errors.AsType[*renewal.Refusal](err)
		if r.challenge = reply.Challenge; !ok || stale.Challenge == "" {
			break
		}
		r.challenge = stale.Challenge
	}
	return reply, err
}

// resumeJoin finds out whether a join that was cut off has reached the controller.
func (r *run) resumeJoin(ctx context.Context) error {
	if r.Joining == nil {
		return nil
	}
	_, err := r.send(ctx, r.Joining, renewal.Request{})
	refusal, refused := errors.AsType[*renewal.Refusal](err)
	switch {
	case err == nil:
		return r.finishJoin()
	case refused && refusal.Ended != "":
		r.Joining = nil
		return r.save()
	case refused && refusal.Status == http.StatusForbidden:
		return nil
	}
	return err
}

func (r *run) finishJoin() error {
	r.Key, r.Signing, r.Next, r.Joining, r.Ended = r.Joining, false, nil, nil, ""
	return r.save()
}

func (r *run) offer() (offer *renewal.Offer, err error) {
	if r.Next == nil {
		return nil, nil
	}
	current, err := publicHalf(r.Key)
	if offer = (&renewal.Offer{}); err == nil {
		offer.Key, err = publicHalf(r.Next)
	}
	if err == nil {
		offer.Proof, err = sign(r.Next, renewal.OfferText(r.identity, current))
	}
	if err == nil && r.Given != nil && r.Given.Info.Protocol == records.ProtocolApertoID {
		offer.Prev, err = sign(r.Key, offer.PublicKey)
	}
	return offer, err
}

func holds(private, public []byte) bool {
	key, err := publicHalf(private)
	return err == nil && bytes.Equal(key.PublicKey, public)
}

// obey takes one step, and reports whether the controller has to hear of it.
func (r *run) obey(ctx context.Context, orders renewal.Orders) (again bool, err error) {
	if next, _ := publicHalf(r.Next); r.Next != nil && next.Public().Fingerprint() != orders.Pending {
		r.Next = nil
		if err := r.save(); err != nil {
			return false, err
		}
	}
	if err := r.signDirectory(orders.Directory); err != nil {
		return false, err
	}
	if orders.Sign != nil {
		private := r.Key
		if holds(r.Next, orders.Sign.PublicKey) {
			private = r.Next
		} else if !holds(private, orders.Sign.PublicKey) {
			return false, errors.New("the controller names a key that this machine does not have")
		}
		if err := r.deliver(ctx, orders, private); err != nil {
			_, _ = r.ask(ctx, err.Error()) // so that status shows it, and a key that was swapped in place goes back
			return false, fmt.Errorf("delivery failed: %w", err)
		}
		if !orders.Active {
			return true, nil
		}
	}
	if orders.Make == nil {
		return len(r.signatures) > 0, nil
	}
	if r.Next, err = generate(ctx, *orders.Make); err == nil {
		r.Note(r.identity, "made the next key")
	}
	return true, err
}

func generate(ctx context.Context, kind renewal.Kind) ([]byte, error) {
	if keystore.Kind(kind.Algorithm) == 0 || kind.Bits > 4096 {
		return nil, fmt.Errorf("the controller asks for a key that this keyzone cannot make: %v", kind)
	}
	_, private, err := keystore.Generate(kind.Algorithm, kind.Bits, ctx.Err)
	return private, err
}

// stop takes the key from the signer. Unless the identity may come back, it also erases it.
func (r *run) stop(ctx context.Context, refusal *renewal.Refusal) error {
	if refusal.Ended == renewal.Removed {
		return cmp.Or(r.withdraw(ctx, refusal.Ended), fmt.Errorf("%w, so its key is out of the folder until it is declared again", refusal))
	}
	r.Key, r.Next, r.Former, r.Signing, r.Ended = nil, nil, nil, false, refusal.Ended
	if saved, withdrawn := r.save(), r.withdraw(ctx, r.Ended); saved != nil || withdrawn != nil {
		return errors.Join(refusal, saved, withdrawn)
	}
	return fault.WithHint(fmt.Errorf("%w; %w", refusal, errEnded), fault.Hint(endedError(r.Ended)))
}
