package dnssec

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/zone"
)

// signingBatch finds the signatures that a version lacks, and makes them on every core.
type signingBatch struct {
	origin  zone.Name
	policy  Policy
	signers []*signer
	jobs    []signingJob
}

// signingJob fills one slot of a set's Sigs.
type signingJob struct {
	owner zone.Name // of the node, which an NSEC3's own name is not
	set   *zone.RRset
	slot  int
	key   *signer
}

func newSigningBatch(origin zone.Name, policy Policy) *signingBatch {
	batch := &signingBatch{origin: origin, policy: policy}
	for _, key := range policy.Keys {
		batch.signers = append(batch.signers, &signer{Key: key, tag: key.Tag()})
	}
	return batch
}

// review drops the node's signatures that should go, and queues those it lacks.
func (b *signingBatch) review(open *entry) {
	for i := range open.Sets {
		if open.authoritativeFor(b.origin, open.Sets[i].Type) {
			b.reviewSet(open.Name, &open.Sets[i])
		} else {
			open.Sets[i].Sigs = nil
		}
	}
	b.reviewSet(open.Name, &open.NSEC)
	b.reviewSet(open.Name, &open.NSEC3)
}

func (b *signingBatch) reviewSet(owner zone.Name, set *zone.RRset) {
	if len(set.Data) == 0 {
		return
	}
	old := set.Sigs
	if ahead, ok := b.policy.SignedAhead[set.Name]; ok && len(old) == 0 && ahead.SameData(*set) {
		old = ahead.Sigs
	}
	set.Sigs = nil
	for _, key := range b.signers {
		if !signs(key.Key, b.origin, *set) {
			continue
		}
		at := slices.IndexFunc(old, func(sig []byte) bool { return rrsig(sig).madeBy(key) && b.policy.fresh(*set, sig) })
		if at >= 0 {
			set.Sigs = append(set.Sigs, old[at])
			continue
		}
		b.jobs = append(b.jobs, signingJob{owner, set, len(set.Sigs), key})
		set.Sigs = append(set.Sigs, nil)
	}
}

// wouldChange reports whether review would change a touched node's signatures.
func (b *signingBatch) wouldChange(open *entry) bool {
	if !open.touched {
		return false
	}
	trial, node := signingBatch{origin: b.origin, policy: b.policy, signers: b.signers}, *open
	node.Sets = slices.Clone(open.Sets)
	trial.review(&node)
	return node.servedChanged()
}

// SignAhead signs sets on one core, before the Commit that will need them.
func SignAhead(origin zone.Name, policy Policy, sets []*zone.RRset) error {
	batch := newSigningBatch(origin, policy)
	for _, set := range sets {
		batch.reviewSet(set.Name, set)
	}
	return batch.sign(context.Background(), 1, nil)
}

func (b *signingBatch) sign(ctx context.Context, workers int, meanwhile func() error) error {
	for _, job := range b.jobs {
		if err := b.open(job.key); err != nil {
			return job.key.failed(b.origin, err)
		}
	}
	inception := b.policy.Now.Add(-backdating).Unix()
	var taken atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range min(workers, len(b.jobs)) {
		group.Go(func() (err error) {
			var scratch []byte
			for at := taken.Add(1) - 1; at < int64(len(b.jobs)); at = taken.Add(1) - 1 {
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
				job := b.jobs[at]
				job.set.Sigs[job.slot], err = job.key.sign(&scratch, b.origin, *job.set, inception, b.policy.expiry(job.owner, *job.set))
				if err != nil {
					return job.key.failed(b.origin, err)
				}
			}
			return nil
		})
	}
	if meanwhile != nil {
		group.Go(meanwhile)
	}
	return group.Wait()
}

func (b *signingBatch) open(key *signer) (err error) {
	if key.private != nil {
		return nil
	}
	if key.private, err = b.policy.Open(key.Key); err != nil {
		return err
	}
	return key.prove(b.origin)
}

func (k *signer) failed(origin zone.Name, err error) error {
	return fmt.Errorf("key %d (%s) of zone %s cannot sign: %w", k.tag, k.Role, origin.Bare(), err)
}

// stamp notes on the node when its signatures come due and run out. all is its All.
func (b *signingBatch) stamp(node *Node, all []zone.RRset) {
	node.Refresh, node.Expires = 0, 0
	for i, set := range all {
		for _, sig := range set.Sigs {
			expiry := rrsig(sig).expiry(b.policy.latest())
			if refresh := b.policy.refresh(set, expiry); node.Refresh == 0 || refresh < node.Refresh {
				node.Refresh = refresh
			}
			if node.Expires == 0 || expiry < node.Expires {
				node.Expires = expiry
			}
			if i < len(node.Sets) {
				node.SignedUntil = max(node.SignedUntil, expiry)
			}
		}
	}
}
