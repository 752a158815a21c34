// Package check holds the steps that every protocol's verifier takes, and
// writes them into the verdict.
package check

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/registered"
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

	asked *[]string // the names that were looked up
}

// Start begins a run that writes into verdict. Signatures count whole seconds, so its clock does too.
func Start(config proof.Config, verdict *proof.Verdict) Run {
	if !config.OmitSteps {
		verdict.Steps = make([]proof.Step, 0, 8)
	}
	return Run{config, config.Now().Truncate(time.Second), verdict, new(make([]string, 0, 4))}
}

// Note records a step that leaves the result as it is. Its detail comes in parts, which are joined only if steps are kept.
func (r Run) Note(check string, ok bool, detail ...string) {
	if !r.Config.OmitSteps {
		r.Verdict.Steps = append(r.Verdict.Steps, proof.Step{Check: check, OK: ok, Detail: strings.Join(detail, "")})
	}
}

// OK records a check that held, and gives true.
func (r Run) OK(check string, detail ...string) bool {
	r.Note(check, true, detail...)
	return true
}

// OKAt is OK for a detail that ends in a time.
func (r Run) OKAt(check, detail string, at time.Time) bool {
	return r.Config.OmitSteps || r.OK(check, detail, Moment(at))
}

// Fail records the check that decides the result, and gives false.
func (r Run) Fail(check string, result proof.Result, cause proof.Cause, detail string) bool {
	r.Note(check, false, detail)
	r.Verdict.Result, r.Verdict.Cause, r.Verdict.Reason = result, cause, detail
	return false
}

// Unprove keeps a pass from counting as proof.
func (r Run) Unprove(check string, cause proof.Cause, detail string) {
	r.Note(check, false, detail)
	r.Verdict.Proved, r.Verdict.BodyProved, r.Verdict.Cause, r.Verdict.Reason = false, false, cause, detail
}

// Timely checks that a signature was made within window of now.
func (r Run) Timely(signed time.Time, window time.Duration, otherwise proof.Result) bool {
	if age := r.Now.Sub(signed); age.Abs() > window {
		cause := proof.CauseExpired
		if age < 0 {
			cause = proof.CauseNotYetValid
		}
		return r.Fail("time", otherwise, cause, fmt.Sprintf("signed at %s, more than %s from %s", Moment(signed), window, Moment(r.Now)))
	}
	return r.OKAt("time", "signed at ", signed)
}

// Fresh stores a nonce for as long as its signature is valid. Call it only once the signature has verified.
func (r Run) Fresh(ctx context.Context, signer, nonce string, validUntil time.Time, otherwise proof.Result) bool {
	key := strings.Join([]string{registered.Domain(r.Verdict.Domain), string(r.Verdict.Protocol), signer, nonce}, " ")
	// The margin covers the last valid second, a replay that got past the time
	// check in that second and then waited for DNS, and the clocks of other nodes.
	const margin = time.Minute
	ttl := validUntil.Add(margin).Sub(r.Config.Now())
	if ttl < time.Second {
		return r.Fail("replay", proof.TempError, proof.CauseReceiverFailure, "the checks took longer than a nonce is kept")
	}
	switch fresh, err := r.Config.Replays.Add(ctx, key, ttl); {
	case err != nil:
		return r.Fail("replay", proof.TempError, proof.CauseReceiverFailure, err.Error())
	case !fresh:
		return r.Fail("replay", otherwise, proof.CauseReplayDetected, "the nonce has been used before")
	}
	return r.OK("replay", "the nonce is new")
}

// Pass ends the checks of a signature that verified.
func (r Run) Pass() { r.Verdict.Result, r.Verdict.Proved = proof.Pass, true }

// PassWithBody is Pass for a signature that covers a body, which proves nothing while that is unseen.
func (r Run) PassWithBody(unseen bool) {
	r.Pass()
	if r.Verdict.BodyProved = true; unseen {
		r.Unprove("body", proof.CauseBodyUnseen, "the signature covers the body, which the receiver has not seen")
	}
}

// Decide sets the action, unless the receiver's own demand for DNSSEC overrules it.
func (r Run) Decide(action proof.Action, why string) {
	r.keepAnswers()
	r.Verdict.Action = action
	r.Note("policy", action.Admits(), string(action), ": ", why)
	if r.Config.RequireDNSSEC && r.Verdict.Result == proof.Pass && r.Verdict.Security != proof.Secure {
		r.Unprove("dnssec", proof.CauseTrustTooLow, "the receiver requires DNSSEC, and the key's answer was not validated")
		r.Verdict.Action = proof.Reject
	}
}

// Moment formats a time for a step.
func Moment(t time.Time) string { return t.UTC().Format(time.RFC3339) }
