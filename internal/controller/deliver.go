package controller

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// deliveryFolder, in the state's folder, holds the keys that name no folder of their own.
const deliveryFolder = "keys"

func (c *Controller) deliveryDir(name zone.Name, to selectors.Delivery) string {
	if to.Dir != "" {
		return to.Dir
	}
	return filepath.Join(c.Place.Folder, deliveryFolder, url.PathEscape(name.Bare()))
}

// handover is one delivery, or one withdrawal, on its way to a signer.
type handover struct {
	id *tracked
	// key is nil for a withdrawal. fallback is what the signer keeps if the delivery fails.
	key, fallback *keyfolder.Key
	receipt       selectors.Receipt
	err           error
}

func (r *run) deliverKeys(ctx context.Context) (progressed bool, err error) {
	var due []store.Due
	if err := r.store.Read(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.DeliveriesDue(r.Now())
		return err
	}); err != nil {
		return false, err
	}
	return r.deliverTo(ctx, slices.DeleteFunc(dueNames(due), func(name zone.Name) bool { return r.failedIDs[name] }))
}

// deliverTo writes folders in batches. A command can be slow, so each has a lock and a transaction of its own.
func (r *run) deliverTo(ctx context.Context, names []zone.Name) (progressed bool, err error) {
	const batchSize = 200
	var withCommand []zone.Name
	for batch := range slices.Chunk(names, batchSize) {
		others, some, err := r.deliverBatch(ctx, "deliver", batch, false)
		if err != nil {
			return false, err
		}
		withCommand, progressed = append(withCommand, others...), progressed || some
	}
	for i := 0; i < len(withCommand) && !r.Quick; i++ {
		_, some, err := r.deliverBatch(ctx, "deliver/"+withCommand[i].Bare(), withCommand[i:i+1], true)
		if err != nil {
			return false, err
		}
		progressed = progressed || some
	}
	return progressed, nil
}

// deliverBatch hands over the keys that are due. Unless commands is true, it skips and gives those that need one.
func (r *run) deliverBatch(ctx context.Context, lockName string, names []zone.Name, commands bool) (skipped []zone.Name, progressed bool, err error) {
	lock, err := r.lockDelivery(ctx, lockName)
	if err != nil || lock == nil {
		return nil, false, err
	}
	defer lock.Release()
	var batch []*handover
	var dir string
	err = r.read(ctx, func(ch *change) error {
		if jumpedAhead(ch.head.Clock, r.Clock.Read()) > 0 {
			return nil // the waits have yet to be moved
		}
		settings, err := ch.tx.Settings()
		if dir = settings.Dir; err != nil {
			return err
		}
		ids, err := ch.identities(names...)
		for _, id := range ids {
			switch step := rotation.NextDelivery(&id.Identity.Identity); {
			case !step.Due(ch.now):
			case step.Action == rotation.Deliver && len(id.Spec.Deliver.Run) > 0 && !commands:
				skipped = append(skipped, id.Name)
			default:
				batch = append(batch, ch.prepare(id, step))
			}
		}
		return err
	})
	if err != nil || len(batch) == 0 {
		return skipped, false, err
	}
	var group errgroup.Group
	group.SetLimit(16) // the time goes on syncing files, which overlaps well
	for _, h := range batch {
		group.Go(func() error {
			if h.err == nil {
				h.err = r.handOver(ctx, h, dir)
			}
			return nil
		})
	}
	_ = group.Wait()
	return skipped, true, r.recordHandovers(ctx, batch)
}

// lockDelivery gives nil if a revocation would have to wait. The run that holds the lock then finds the delivery due.
func (r *run) lockDelivery(ctx context.Context, name string) (*store.Lock, error) {
	if r.priority == store.Ordinary {
		return r.store.Lock(ctx, name)
	}
	limited, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	lock, err := r.store.Lock(limited, name)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, nil
	}
	return lock, err
}

func (ch *change) prepare(id *tracked, step rotation.Step) *handover {
	h := &handover{id: id}
	if step.Action == rotation.Withdraw {
		return h
	}
	h.receipt = id.Receipt(step.Key)
	h.key, h.err = ch.deliverable(id, *step.Key)
	if active := id.Newest(selectors.Active); h.err == nil && active != nil && active != step.Key && active.Custody.Delivered() {
		h.fallback, h.err = ch.deliverable(id, *active)
	}
	return h
}

func (ch *change) deliverable(id *tracked, key selectors.Key) (*keyfolder.Key, error) {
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
		out.PKCS11.ID, err = tokenKeyID(key)
	} else {
		out.Private, err = ch.unseal(secretName(key.PublicKey()))
	}
	return out, err
}

func (c *Controller) handOver(ctx context.Context, h *handover, workDir string) error {
	const timeout = time.Minute
	id := h.id
	dir, formerDir := c.deliveryDir(id.Name, id.Spec.Deliver), c.deliveryDir(id.Name, id.Delivered.To)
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

func (r *run) recordHandovers(ctx context.Context, batch []*handover) error {
	byZone := map[int64][]*handover{}
	for _, h := range batch {
		if byZone[h.id.Zone] = append(byZone[h.id.Zone], h); h.err != nil {
			h.err = fmt.Errorf("delivery failed: %w", h.err)
			r.identityFailed(h.id.Name, h.err)
		}
	}
	for zoneID, handovers := range byZone {
		err := r.write(ctx, r.priority, func(ch *change) error {
			for _, h := range handovers {
				if err := ch.recordHandover(h); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			for _, h := range handovers {
				r.failedIDs[h.id.Name] = true
			}
			if err := r.zoneFailed(ctx, zoneID, err); err != nil {
				return err
			}
		}
	}
	return nil
}

// recordHandover goes by the identity as it is now, which may have been revoked meanwhile.
func (ch *change) recordHandover(h *handover) error {
	id, err := ch.identity(h.id.Name)
	if err != nil || id == nil {
		return err
	}
	pending := id.Newest(selectors.Pending)
	if pending != nil && pending.PublicKey().Fingerprint() != h.receipt.Fingerprint {
		pending = nil
	}
	if h.err != nil {
		retry := ch.now
		if pending != nil && pending.Swapped {
			// The signer still has the old key, so that goes back into DNS. Each try
			// cuts it off for a moment, so they are spaced out.
			const spacing = 10
			pending.Swapped, retry = false, ch.now.Add(spacing*seconds(min(id.Spec.TTL, selectors.InPlaceTTL)))
		}
		if id.Revocation != nil && h.key != nil { // the folder has to be emptied again
			id.Delivered = h.receipt
		}
		ch.fail(id, h.err, retry)
		return ch.advance(id)
	}
	id.Delivered, id.Failure = h.receipt, nil
	if pending != nil {
		if err := ch.activate(id); err != nil {
			return err
		}
	}
	return ch.advance(id)
}

// Deliverable gives an identity's active key, with its private half.
func (c *Controller) Deliverable(ctx context.Context, name zone.Name) (key *keyfolder.Key, err error) {
	err = c.read(ctx, func(ch *change) error {
		id, err := ch.knownIdentity(name)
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
			key, err = ch.deliverable(id, *active)
			return err
		}
	})
	return key, err
}
