package signers

import (
	"context"
	"net/http"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
)

// Terms says what the holder of a join token may take.
func Terms(ctx context.Context, s *state.State, tokenName string) (terms renewal.Terms, _ error) {
	err := s.Read(ctx, func(ch *change.Change) error {
		_, id, err := joinable(ch, tokenName)
		if err == nil {
			terms = renewal.Terms{Identity: id.Name.Bare(), Protocol: id.Spec.Protocol, Domain: id.Spec.Domain.Bare(), Kind: kindOf(id.Spec), Deliver: signersDelivery(id)}
		}
		return err
	})
	return terms, err
}

func joinable(ch *change.Change, tokenName string) (*store.Token, *change.Identity, error) {
	token, err := ch.Tx.Token(tokenName)
	if err != nil {
		return nil, nil, err
	}
	if token == nil || !token.Revoked.IsZero() || !token.Spent.IsZero() {
		return nil, nil, refuse(http.StatusUnauthorized, "the token is not valid: it is spent or revoked")
	}
	name := token.Names[0]
	switch id, err := open(ch, name); {
	case err != nil:
		return nil, nil, err
	case id == nil || id.Removed:
		return nil, nil, refuse(http.StatusNotFound, "%s is not declared", name)
	case !id.Spec.Remote:
		return nil, nil, refuse(http.StatusConflict, "%s is not declared with `custody: remote`", name)
	case id.Revocation != nil:
		return nil, nil, refuse(http.StatusConflict, "%s is revoked; `keyzone reinstate` lets a signer join again", name)
	default:
		return token, id, refuseWithheld(id)
	}
}

// Join spends a token on the key that has signed the request. A key that the identity already has goes on until this one is active.
func Join(ctx context.Context, s *state.State, tokenName string, request renewal.Request) (reply renewal.Reply, _ error) {
	err := s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		token, id, err := joinable(ch, tokenName)
		switch {
		case err != nil:
			return err
		case request.Identity != id.Name.Bare():
			return refuse(http.StatusForbidden, "the token is for %s", id.Name.Bare())
		case !fits(request.Public(), kindOf(id.Spec)):
			return refuse(http.StatusConflict, "%s takes keys of the kind %v", id.Name.Bare(), kindOf(id.Spec))
		}
		if err := endPending(ch, id); err != nil {
			return err
		}
		key, err := take(ch, id, request.Public(), "", nil)
		if err != nil {
			return err
		}
		key.Counter, id.Signer, token.Spent = request.Counter, &selectors.Signer{Seen: ch.Now}, ch.Now
		ch.Audit("joined", id.Name, change.DescribeKey(id.Spec, *key), "")
		ch.Event("joined", id.Name, "")
		if err := ch.Tx.PutToken(*token); err != nil {
			return err
		}
		reply, err = answer(ch, id, request)
		return err
	})
	return reply, err
}

// endPending makes room for a new signer's key.
func endPending(ch *change.Change, id *change.Identity) error {
	switch pending := id.Newest(selectors.Pending); {
	case pending == nil:
		return nil
	case pending.Custody != selectors.Remote:
		return refuse(http.StatusConflict, "%s is in the middle of a rotation; join once that has ended", id.Name.Bare())
	case pending.Released || pending.Swapped: // the signer before may be using it
		return ch.Activate(id)
	default:
		ch.Audit("retired", id.Name, change.DescribeKey(id.Spec, *pending), "another signer has joined")
		return id.Retire(pending, ch.Now)
	}
}

func refuseWithheld(id *change.Identity) error {
	if id.Withheld != nil {
		return refuse(http.StatusServiceUnavailable, "the controller's state went back in time, and waits for `keyzone recover`")
	}
	return nil
}
