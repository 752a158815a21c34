package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/handover"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

// task is one step towards a signer, with all that it needs from the state.
type task struct {
	id   *change.Identity
	step rotation.Step
	// fallback is what the signer keeps if the delivery of key fails.
	key, fallback *keyfolder.Key
	// receipt is what the signer has once the step is done.
	receipt selectors.Receipt
	err     error
}

func prepare(ch *change.Change, id *change.Identity, step rotation.Step) *task {
	t := &task{id: id, step: step}
	switch {
	case step.Action == rotation.Deliver:
		t.receipt = id.Receipt(step.Key)
		t.key, t.err = deliverable(ch, id, *step.Key)
		if active := id.Newest(selectors.Active); t.err == nil && active != nil && active != step.Key && active.Custody.Delivered() {
			t.fallback, t.err = deliverable(ch, id, *active)
		}
	case step.Action == rotation.Withdraw && step.Key != nil:
		t.receipt = selectors.Receipt{Fingerprint: id.Delivered.Fingerprint, To: id.Delivered.To, Kept: id.LabelsInService(""), Unlisted: true}
	}
	return t
}

func (r *Round) do(ctx context.Context, t *task, workDir string) error {
	id, identity := t.id, t.id.Name.Bare()
	to, from := keyfolder.For(r.state.Place.Folder, id.Name, id.Destination()), keyfolder.For(r.state.Place.Folder, id.Name, id.Delivered.To)
	switch t.step.Action {
	case rotation.Withdraw:
		err := from.Remove(identity, t.receipt.Kept)
		if to.KeyDir(identity) != from.KeyDir(identity) { // a delivery may have been made there, and not recorded
			err = errors.Join(err, to.Remove(identity, nil))
		}
		return err
	case rotation.Tell:
		return r.tell(ctx, id, workDir)
	}
	if err := (handover.Switch{To: to, From: from, Key: t.key, Fallback: t.fallback, Kept: t.receipt.Kept, WorkDir: workDir}).Do(ctx); err != nil {
		return err
	}
	if err := to.Unreachable(); err != nil {
		r.failures.Warn(id.Name, err)
	}
	return nil
}

// tell runs the command after a withdrawal. Without tables, the command may be one that only
// installs keys. So its failure is no more than a warning, and it never sees another identity's key.
func (r *Round) tell(ctx context.Context, id *change.Identity, workDir string) error {
	folder, event := keyfolder.For(r.state.Place.Folder, id.Name, id.Untold.To), handover.Removed
	if run := id.Spec.Deliver.Run; len(run) > 0 { // a command that fails can be mended
		folder.Run = run
	}
	info := keyfolder.Info{Identity: id.Name.Bare(), Protocol: id.Spec.Protocol, Domain: id.Spec.Domain.Bare()}
	if key := id.Find(id.Untold.Fingerprint); key != nil {
		if info, _ = Describe(id, *key); key.State == selectors.Revoked {
			event = handover.Revoked
		}
	}
	if folder.Format != "" {
		return handover.Tell(ctx, folder, info, event, workDir)
	}
	if held, err := keyfolder.ReadInfo(folder.Dir); err != nil || held.Identity == info.Identity {
		if err := handover.Tell(ctx, folder, info, event, workDir); err != nil {
			r.failures.Warn(id.Name, fmt.Errorf("its files are removed, but `deliver.run` failed when told of the revocation: %w", err))
		}
	}
	return nil
}

func (r *Round) record(ctx context.Context, batch []*task) error {
	byZone := map[int64][]*task{}
	for _, t := range batch {
		r.noteOutcome(t.id.Name, t.err != nil)
		if byZone[t.id.Zone] = append(byZone[t.id.Zone], t); t.err != nil {
			t.err = fmt.Errorf("delivery failed: %w", t.err)
			r.failures.IdentityFailed(t.id.Name, t.err)
		}
	}
	for zoneID, tasks := range byZone {
		err := r.state.Write(ctx, r.options.Priority, func(ch *change.Change) error {
			for _, t := range tasks {
				if err := t.record(ch); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			for _, t := range tasks {
				r.leaveOut(t.id.Name)
			}
			if err := r.failures.ZoneFailed(ctx, zoneID, err); err != nil {
				return err
			}
		}
	}
	return nil
}

// record goes by the identity as it is now, which may have been revoked meanwhile.
func (t *task) record(ch *change.Change) error {
	id, err := ch.Identity(t.id.Name)
	if err != nil || id == nil {
		return err
	}
	pending := id.Newest(selectors.Pending)
	if pending != nil && pending.PublicKey().Fingerprint() != t.receipt.Fingerprint {
		pending = nil
	}
	if t.err != nil {
		if id.Revocation != nil && t.key != nil { // the folder has to be emptied again
			id.Delivered = t.receipt
		}
		return ch.FailDelivery(id, pending, t.err)
	}
	switch ch.Succeed(id); t.step.Action {
	case rotation.Withdraw:
		id.Untold = cmp.Or(untold(t.id), id.Untold)
		id.Delivered = t.receipt
	case rotation.Tell:
		if id.Untold != nil && id.Untold.Fingerprint == t.id.Untold.Fingerprint {
			id.Untold = nil
		}
	default:
		id.Delivered, id.Untold = t.receipt, nil
	}
	if pending != nil {
		if err := ch.Activate(id); err != nil {
			return err
		}
	}
	return ch.Advance(id)
}

// untold gives the delivery whose command must hear of a withdrawal, or nil: for a revocation, and whenever tables have changed.
func untold(id *change.Identity) *selectors.Receipt {
	last := id.Delivered
	if run := id.Destination().Run; len(run) > 0 {
		last.To.Run = run
	}
	key := id.Find(last.Fingerprint)
	if len(last.To.Run) > 0 && (key != nil && key.State == selectors.Revoked || last.To.Format != "" && !last.Unlisted) {
		return &last
	}
	return nil
}
