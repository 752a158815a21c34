// Package check holds the steps that every protocol's verifier takes, and
// writes them into the verdict.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof"
)

// Window is how far a signature's time may be from the verifier's.
const Window = 300 * time.Second

// WithDefaults fills in what the caller left out.
func WithDefaults(config proof.Config) (proof.Config, error) {
	if config.Resolver == nil {
		resolver, err := proof.NewResolver(proof.ResolverConfig{})
		if err != nil {
			return config, err
		}
		config.Resolver = resolver
	}
	if config.Replays == nil {
		config.Replays = proof.NewMemoryCache(1_000_000, proof.FailOpen)
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	return config, nil
}

// Stricter reports whether a lets less through than b.
func Stricter(a, b proof.Action) bool {
	order := []proof.Action{proof.Accept, proof.Flag, proof.Throttle, proof.Defer, proof.Reject}
	return slices.Index(order, a) > slices.Index(order, b)
}

// Run is one verification. A method that gives false has set the result.
type Run struct {
	Config  proof.Config
	Now     time.Time
	Verdict *proof.Verdict
}

// Start begins a run that writes into verdict. Signatures count whole seconds, so its clock does too.
func Start(config proof.Config, verdict *proof.Verdict) Run {
	return Run{config, config.Now().Truncate(time.Second), verdict}
}

// Note records a step that leaves the result as it is.
func (r Run) Note(check string, ok bool, detail string) {
	r.Verdict.Steps = append(r.Verdict.Steps, proof.Step{Check: check, OK: ok, Detail: detail})
}

// OK records a check that held, and gives true.
func (r Run) OK(check, detail string) bool {
	r.Note(check, true, detail)
	return true
}

// Fail records the check that decides the result, and gives false.
func (r Run) Fail(check string, result proof.Result, detail string) bool {
	r.Note(check, false, detail)
	r.Verdict.Result, r.Verdict.Reason = result, detail
	return false
}

// Unprove keeps a pass from counting as proof.
func (r Run) Unprove(check, detail string) {
	r.Note(check, false, detail)
	r.Verdict.Proved, r.Verdict.Reason = false, detail
}

// Timely checks that a signature was made within window of now.
func (r Run) Timely(signed time.Time, window time.Duration, otherwise proof.Result) bool {
	if age := r.Now.Sub(signed); age.Abs() > window {
		return r.Fail("time", otherwise, fmt.Sprintf("signed at %s, more than %s from %s", Moment(signed), window, Moment(r.Now)))
	}
	return r.OK("time", "signed at "+Moment(signed))
}

// KeyRecords looks up a name on the way to the key, and keeps the values of one version.
func (r Run) KeyRecords(ctx context.Context, name, version string) (proof.Answer, bool) {
	answer, err := r.Records(ctx, name, version)
	if errors.Is(err, proof.ErrBogus) {
		r.Verdict.Security = proof.Bogus
	}
	if err != nil {
		return answer, r.Fail("key", proof.TempError, err.Error())
	}
	if r.Verdict.Security != proof.Insecure {
		r.Verdict.Security = answer.Security
	}
	return answer, true
}

// Records looks up a name, and drops the values that have no tag v=version: a wildcard may put anything there.
func (r Run) Records(ctx context.Context, name, version string) (proof.Answer, error) {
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
	answer.Values = slices.DeleteFunc(slices.Clone(answer.Values), func(value string) bool {
		return !slices.ContainsFunc(strings.Split(value, ";"), func(tag string) bool {
			name, found, _ := strings.Cut(tag, "=")
			return strings.EqualFold(strings.TrimSpace(name), "v") && strings.TrimSpace(found) == version
		})
	})
	return answer, nil
}

// Fresh stores a nonce for as long as its signature is valid. Call it only once the signature has verified.
func (r Run) Fresh(ctx context.Context, signer, nonce string, validUntil time.Time, otherwise proof.Result) bool {
	key := strings.Join([]string{string(r.Verdict.Protocol), signer, nonce}, " ")
	// The margin covers the last valid second, and a replay that got past the
	// time check in that second and then waited for DNS.
	const margin = time.Minute
	switch fresh, err := r.Config.Replays.Add(ctx, key, validUntil.Sub(r.Now)+margin); {
	case err != nil:
		return r.Fail("replay", proof.TempError, err.Error())
	case !fresh:
		return r.Fail("replay", otherwise, "the nonce has been used before")
	}
	return r.OK("replay", "the nonce is new")
}

// Pass ends the checks of a signature that verified.
func (r Run) Pass() { r.Verdict.Result, r.Verdict.Proved = proof.Pass, true }

// Decide sets the action, unless the receiver's own demand for DNSSEC overrules it.
func (r Run) Decide(action proof.Action, why string) {
	r.Verdict.Action = action
	r.Note("policy", action.Admits(), string(action)+": "+why)
	if r.Config.RequireDNSSEC && r.Verdict.Result == proof.Pass && r.Verdict.Security != proof.Secure {
		r.Unprove("dnssec", "the receiver requires DNSSEC, and the key's answer was not validated")
		r.Verdict.Action = proof.Reject
	}
}

// Moment formats a time for a step.
func Moment(t time.Time) string { return t.UTC().Format(time.RFC3339) }
