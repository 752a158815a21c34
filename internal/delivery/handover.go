package delivery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// handover is one delivery, or one withdrawal, on its way to a signer.
type handover struct {
	id *change.Identity
	// key is nil for a withdrawal. fallback is what the signer keeps if the delivery fails.
	key, fallback *keyfolder.Key
	receipt       selectors.Receipt
	err           error
}

func prepare(ch *change.Change, id *change.Identity, step rotation.Step) *handover {
	h := &handover{id: id}
	if step.Action == rotation.Withdraw {
		return h
	}
	h.receipt = id.Receipt(step.Key)
	h.key, h.err = deliverable(ch, id, *step.Key)
	if active := id.Newest(selectors.Active); h.err == nil && active != nil && active != step.Key && active.Custody.Delivered() {
		h.fallback, h.err = deliverable(ch, id, *active)
	}
	return h
}

func deliverable(ch *change.Change, id *change.Identity, key selectors.Key) (*keyfolder.Key, error) {
	owner, err := id.Spec.Owner(key.Label)
	if err != nil {
		return nil, err
	}
	out := &keyfolder.Key{Info: keyfolder.Info{
		Identity: id.Name.Bare(), Protocol: id.Spec.Protocol, Domain: id.Spec.Domain.Bare(), Label: key.Label,
		Record: owner.Bare(), Algorithm: key.Algorithm, PublicKey: key.Public,
	}}
	if !key.Expires.IsZero() {
		out.Expires = &key.Expires
	}
	if out.Value, err = id.Value(key); err != nil {
		return nil, err
	}
	if key.Custody == selectors.PKCS11 {
		out.PKCS11 = &keyfolder.TokenKey{Token: key.Token}
		out.PKCS11.ID, err = change.TokenKeyID(key)
	} else {
		out.Private, err = ch.Unseal(change.SecretName(key.PublicKey()))
	}
	return out, err
}

func (r *Round) handOver(ctx context.Context, h *handover, workDir string) error {
	const timeout = time.Minute
	id := h.id
	dir, formerDir := keyfolder.Path(r.state.Place.Folder, id.Name, id.Spec.Deliver), keyfolder.Path(r.state.Place.Folder, id.Name, id.Delivered.To)
	if h.key == nil {
		return errors.Join(keyfolder.Remove(formerDir, id.Name.Bare()), keyfolder.Remove(dir, id.Name.Bare()))
	}
	if err := keyfolder.Write(dir, *h.key); err != nil {
		return err
	}
	if args := id.Spec.Deliver.Run; len(args) > 0 {
		info, _ := json.Marshal(h.key.Info)
		err := command.Run(ctx, command.Spec{Args: args, Dir: workDir, Stdin: info, Timeout: timeout, Env: []string{
			"KEYZONE_DIR=" + dir, "KEYZONE_IDENTITY=" + h.key.Identity, "KEYZONE_DOMAIN=" + h.key.Domain, "KEYZONE_LABEL=" + h.key.Label,
		}})
		if err != nil && h.fallback != nil {
			return errors.Join(err, keyfolder.Write(dir, *h.fallback))
		} else if err != nil {
			return err
		}
	}
	if formerDir != dir {
		return keyfolder.Remove(formerDir, id.Name.Bare())
	}
	return nil
}

func (r *Round) recordHandovers(ctx context.Context, batch []*handover) error {
	byZone := map[int64][]*handover{}
	for _, h := range batch {
		r.noteOutcome(h.id.Name, h.err != nil)
		if byZone[h.id.Zone] = append(byZone[h.id.Zone], h); h.err != nil {
			h.err = fmt.Errorf("delivery failed: %w", h.err)
			r.failures.IdentityFailed(h.id.Name, h.err)
		}
	}
	for zoneID, handovers := range byZone {
		err := r.state.Write(ctx, r.options.Priority, func(ch *change.Change) error {
			for _, h := range handovers {
				if err := recordHandover(ch, h); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			for _, h := range handovers {
				r.leaveOut(h.id.Name)
			}
			if err := r.failures.ZoneFailed(ctx, zoneID, err); err != nil {
				return err
			}
		}
	}
	return nil
}

// recordHandover goes by the identity as it is now, which may have been revoked meanwhile.
func recordHandover(ch *change.Change, h *handover) error {
	id, err := ch.Identity(h.id.Name)
	if err != nil || id == nil {
		return err
	}
	pending := id.Newest(selectors.Pending)
	if pending != nil && pending.PublicKey().Fingerprint() != h.receipt.Fingerprint {
		pending = nil
	}
	if h.err != nil {
		retry := ch.Now
		if pending != nil && pending.Swapped {
			// The signer still has the old key, so that goes back into DNS. Each try
			// cuts it off for a moment, so they are spaced out.
			const spacing = 10
			pending.Swapped, retry = false, ch.Now.Add(spacing*times.Seconds(min(id.Spec.TTL, selectors.InPlaceTTL)))
		}
		if id.Revocation != nil && h.key != nil { // the folder has to be emptied again
			id.Delivered = h.receipt
		}
		ch.Fail(id, h.err, retry)
		return ch.Advance(id)
	}
	id.Delivered = h.receipt
	ch.Succeed(id)
	if pending != nil {
		if err := ch.Activate(id); err != nil {
			return err
		}
	}
	return ch.Advance(id)
}

// ActiveKey gives an identity's active key, with its private half.
func ActiveKey(ctx context.Context, s *state.State, name zone.Name) (key *keyfolder.Key, err error) {
	err = s.Read(ctx, func(ch *change.Change) error {
		id, err := ch.KnownIdentity(name)
		if err != nil {
			return err
		}
		switch active := id.Newest(selectors.Active); {
		case id.Revocation != nil:
			return fmt.Errorf("%s is revoked", name.Bare())
		case active == nil:
			return fmt.Errorf("%s has no active key yet", name.Bare())
		case !active.Custody.Delivered():
			return fmt.Errorf("keyzone does not hold the private key of %s", name.Bare())
		default:
			key, err = deliverable(ch, id, *active)
			return err
		}
	})
	return key, err
}
