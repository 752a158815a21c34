package rest

import (
	"context"
	"errors"
	"time"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
)

// Token is an access token.
type Token struct {
	Text    string
	Expires time.Time
}

// Renewed gives a Secret that fetches a token when it is first needed, and again before that
// expires. A lasting failure is kept for a while too, so that each of many zones does not repeat it.
func Renewed(fetch func(context.Context) (Token, error)) func(context.Context) (string, error) {
	const margin = time.Minute
	type outcome struct {
		Token
		err error
	}
	last := make(chan outcome, 1)
	last <- outcome{}
	return func(ctx context.Context) (string, error) {
		select {
		case <-ctx.Done():
			return "", context.Cause(ctx)
		case held := <-last:
			if time.Until(held.Expires) > margin {
				last <- held
				return held.Text, held.err
			}
		}
		// It goes on for the next caller if this one cannot wait.
		fetched := make(chan outcome, 1)
		go func() {
			limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*pace.Timeout)
			defer cancel()
			token, err := fetch(limited)
			if err != nil && !errors.Is(err, providers.ErrTemporary) {
				token.Expires = time.Now().Add(2 * margin)
			}
			last <- outcome{token, err}
			fetched <- outcome{token, err}
		}()
		select {
		case <-ctx.Done():
			return "", context.Cause(ctx)
		case fresh := <-fetched:
			return fresh.Text, fresh.err
		}
	}
}
