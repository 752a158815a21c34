package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyzone/keyzone/proof"
)

// What one message may have looked up, over all its signatures. Its sender may have chosen slow servers.
const (
	maxLookups = 48
	maxWait    = 20 * time.Second
)

type allowance struct {
	made  atomic.Int32
	since time.Time
}

type allowanceKey struct{}

// LimitLookups makes all the runs under the context share one allowance of look-ups.
func LimitLookups(ctx context.Context) context.Context {
	if ctx.Value(allowanceKey{}) != nil {
		return ctx
	}
	return context.WithValue(ctx, allowanceKey{}, &allowance{since: time.Now()})
}

// Spend takes one look-up from the allowance, or says why there is none.
func Spend(ctx context.Context) error {
	if a, ok := ctx.Value(allowanceKey{}).(*allowance); ok && (a.made.Add(1) > maxLookups || time.Since(a.since) > maxWait) {
		return fmt.Errorf("%w: one message may start %d, within %s", proof.ErrBusy, maxLookups, maxWait)
	}
	return nil
}

// Lookup gives all the TXT values at a name.
func (r Run) Lookup(ctx context.Context, name string) (proof.Answer, error) {
	if err := Spend(ctx); err != nil {
		return proof.Answer{}, err
	}
	*r.asked = append(*r.asked, name)
	answer, err := r.Config.Resolver.LookupTXT(ctx, name)
	if err == nil && answer.Security == proof.Bogus {
		err = proof.ErrBogus
	}
	if err != nil {
		return proof.Answer{}, fmt.Errorf("looking up %s: %w", name, err)
	}
	if answer.Security != proof.Secure {
		answer.Security = proof.Insecure
	}
	return answer, nil
}

// Records looks up a name, and drops the values that have no tag v=version: a wildcard may put anything there.
func (r Run) Records(ctx context.Context, name, version string) (proof.Answer, error) {
	answer, err := r.Lookup(ctx, name)
	answer.Values = slices.DeleteFunc(slices.Clone(answer.Values), func(value string) bool { return !HasVersion(value, version) })
	return answer, err
}

// HasVersion reports whether a record has the tag v=version.
func HasVersion(value, version string) bool {
	for tag := range strings.SplitSeq(value, ";") {
		if name, found, _ := strings.Cut(tag, "="); strings.EqualFold(strings.TrimSpace(name), "v") && strings.TrimSpace(found) == version {
			return true
		}
	}
	return false
}

// KeyRecords is Records for a name on the way to the key.
func (r Run) KeyRecords(ctx context.Context, name, version string) (proof.Answer, bool) {
	answer, err := r.Records(ctx, name, version)
	return answer, r.KeyAnswer(answer, err)
}

// KeyAnswer takes in the outcome of a look-up on the way to the key. The weakest answer sets the trust.
func (r Run) KeyAnswer(answer proof.Answer, err error) bool {
	if err != nil {
		return r.FailLookup("key", err)
	}
	if r.Verdict.Security == proof.Insecure || answer.Security == proof.Insecure {
		r.Verdict.Security, r.Verdict.Trust = proof.Insecure, proof.DNSUnsigned
	} else {
		r.Verdict.Security, r.Verdict.Trust = proof.Secure, proof.DNSSECVerified
	}
	return true
}

// FailLookup records a look-up that failed, and gives false.
func (r Run) FailLookup(check string, err error) bool {
	if r.Verdict.Trust = ""; errors.Is(err, proof.ErrBogus) {
		r.Verdict.Security = proof.Bogus
	}
	return r.Fail(check, proof.TempError, LookupCause(err), err.Error())
}

// LookupCause gives the cause for a look-up's error.
func LookupCause(err error) proof.Cause {
	switch {
	case errors.Is(err, proof.ErrBogus):
		return proof.CauseDNSSECBogus
	case errors.Is(err, proof.ErrBusy):
		return proof.CauseReceiverFailure
	}
	return proof.CauseDNSFailure
}

// keepAnswers tells the resolver which names belong to a sender that passed.
func (r Run) keepAnswers() {
	if keeper, ok := r.Config.Resolver.(proof.Keeper); ok && r.Verdict.Result == proof.Pass {
		for _, name := range *r.asked {
			keeper.Keep(name)
		}
	}
}
