package httpproof

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/keyzone/keyzone/proof"
)

type outcomeKey struct{}

// Identity gives the verdict that proves who sent the request, inside Middleware.
// Anyone can publish a key under a domain of their own, so check its Domain before granting anything.
func Identity(ctx context.Context) (proof.Verdict, bool) { return OutcomeOf(ctx).Identity() }

// OutcomeOf gives all that Middleware found, failures that the policy let through included.
func OutcomeOf(ctx context.Context) Outcome {
	outcome, _ := ctx.Value(outcomeKey{}).(Outcome)
	return outcome
}

// Middleware verifies each request, and hands on those that the policy admits.
// It answers the others with 403, 429 or 503, and a request that it cannot
// judge with 400, 413, 421 or 431.
func (v *Verifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(r.Context()) // a copy, as Verify replaces the body
		outcome, err := v.Verify(r)
		if err != nil {
			http.Error(w, err.Error(), statusOf(err))
			return
		}
		if v.options.Observe != nil {
			v.options.Observe(r, outcome)
		}
		if outcome.SAIP != nil {
			outcome.SAIP.SetResponseHeaders(w.Header())
		}
		if outcome.Action.Admits() {
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), outcomeKey{}, outcome)))
			return
		}
		refuse(w, outcome)
	})
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, ErrBodyTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, ErrHeaderTooLarge):
		return http.StatusRequestHeaderFieldsTooLarge
	case errors.Is(err, ErrWrongHost):
		return http.StatusMisdirectedRequest
	}
	return http.StatusBadRequest
}

// refuse tells the sender the result and not the reason, which can name the receiver's resolver and rules.
func refuse(w http.ResponseWriter, outcome Outcome) {
	status, text := http.StatusForbidden, "the request is not signed"
	switch outcome.Action {
	case proof.Throttle:
		status = http.StatusTooManyRequests
	case proof.Defer:
		status = http.StatusServiceUnavailable
	}
	if status != http.StatusForbidden {
		w.Header().Set("Retry-After", "1")
	}
	if len(outcome.Verdicts) > 0 {
		verdict := outcome.Verdicts[0]
		text = fmt.Sprintf("%s: result %s, action %s", verdict.Protocol.Title(), verdict.Result, outcome.Action)
	}
	http.Error(w, text, status)
}
