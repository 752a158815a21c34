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
func Identity(ctx context.Context) (proof.Verdict, bool) {
	if outcome := OutcomeOf(ctx); outcome.Action.Admits() {
		return outcome.Identity()
	}
	return proof.Verdict{}, false
}

// OutcomeOf gives all that Middleware found, failures that the policy let through included.
func OutcomeOf(ctx context.Context) Outcome {
	if outcome, ok := ctx.Value(outcomeKey{}).(*Outcome); ok {
		return *outcome
	}
	return Outcome{}
}

// Middleware verifies each request, and hands on those that the policy admits.
// It answers the others with 403, 429 or 503, and a request that it cannot
// judge with 400, 413, 421 or 431.
func (v *Verifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var outcome Outcome
		r = r.WithContext(context.WithValue(r.Context(), outcomeKey{}, &outcome)) // a copy, as Verify replaces the body
		outcome, err := v.Verify(r)
		if err != nil && v.options.ObserveError != nil {
			v.options.ObserveError(r, statusOf(err), err)
		} else if err == nil && v.options.Observe != nil {
			v.options.Observe(r, outcome)
		}
		if outcome.SAIP != nil {
			outcome.SAIP.SetResponseHeaders(w.Header())
		}
		switch {
		case outcome.Action.Admits() || v.options.LogOnly:
			next.ServeHTTP(w, r)
		case err != nil:
			if r.ContentLength != 0 && r.ProtoMajor == 1 {
				w.Header().Set("Connection", "close") // or the server would wait for the body before it replies
			}
			http.Error(w, err.Error(), statusOf(err))
		default:
			refuse(w, outcome)
		}
	})
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, ErrBodyTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, ErrHeaderTooLarge):
		return http.StatusRequestHeaderFieldsTooLarge
	case errors.Is(err, ErrOverloaded):
		return http.StatusServiceUnavailable
	case errors.Is(err, ErrWrongHost):
		return http.StatusMisdirectedRequest
	}
	return http.StatusBadRequest
}

// Status gives the status with which Middleware turns the request away, or 200.
func (o Outcome) Status() int {
	switch o.Action {
	case proof.Accept, proof.Flag:
		return http.StatusOK
	case proof.Throttle:
		return http.StatusTooManyRequests
	case proof.Defer:
		return http.StatusServiceUnavailable
	}
	return http.StatusForbidden
}

// refuse tells the sender the result and not the reason, which can name the receiver's resolver and rules.
func refuse(w http.ResponseWriter, outcome Outcome) {
	status, text := outcome.Status(), "the request is not signed"
	if status != http.StatusForbidden {
		w.Header().Set("Retry-After", "1")
	}
	if len(outcome.Verdicts) > 0 {
		verdict := outcome.Verdicts[0]
		if text = fmt.Sprintf("%s: result %s, action %s", verdict.Protocol.Title(), verdict.Result, outcome.Action); verdict.Cause != "" {
			text += ", cause " + string(verdict.Cause)
		}
	}
	http.Error(w, text, status)
}
