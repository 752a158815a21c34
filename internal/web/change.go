package web

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/rotate"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

const (
	// maxGlobs is low, since each may be held against every name.
	maxGlobs  = 16
	maxReason = 1000
)

func checkPatterns(patterns []string) error {
	if len(patterns) == 0 || len(patterns) > maxNames {
		return refuse(http.StatusBadRequest, "names takes from 1 to %d names", maxNames)
	}
	if globs := slices.DeleteFunc(slices.Clone(patterns), func(text string) bool { return !match.IsGlob(text) }); len(globs) > maxGlobs {
		return refuse(http.StatusBadRequest, "at most %d of the names can be patterns", maxGlobs)
	}
	if slices.ContainsFunc(patterns, func(text string) bool { return text == "" || len(text) > 1024 }) {
		return refuse(http.StatusBadRequest, "a name is empty, or longer than any domain name")
	}
	return nil
}

type rotateRequest struct {
	Names []string `json:"names"`
	waiting
}

type rotateReply struct {
	Identities []status.Identity `json:"identities"`
	Skipped    []string          `json:"skipped,omitempty"`
	Confirmed  bool              `json:"confirmed"`
}

func (s *Server) rotate(c *call) error {
	request, wait, err := readChange[rotateRequest](c)
	if err := cmp.Or(err, checkPatterns(request.Names)); err != nil {
		return err
	}
	names, err := match.Names(s.work, s.State.Store(), c.token.Names, request.Names)
	if err != nil {
		return err
	} else if len(names) > maxNames {
		return refuse(http.StatusBadRequest, "%d identities match, and one request rotates at most %d", len(names), maxNames)
	}
	skipped, err := rotate.Identities(s.workFor(c), s.State, s.Logger, names, slices.ContainsFunc(request.Names, match.IsGlob))
	if err != nil && slices.Contains(skipped, err) {
		return refuse(http.StatusConflict, "%v", err)
	} else if err != nil {
		return err
	}
	body := rotateReply{Confirmed: s.publish(c, names, wait)}
	for _, reason := range skipped {
		body.Skipped = append(body.Skipped, reason.Error())
	}
	if body.Identities, err = status.Identities(c.Context(), s.State, names); err != nil {
		return err
	}
	return replyToChange(c, body.Confirmed, body)
}

type revokeRequest struct {
	Names   []string `json:"names"`
	Reason  string   `json:"reason"`
	Rekey   bool     `json:"rekey"`
	DryRun  bool     `json:"dry_run"`
	Confirm bool     `json:"confirm"`
	waiting
}

type revokeReply struct {
	*revoke.Result
	Failures []string `json:"failures,omitempty"`
}

func (s *Server) revoke(c *call) error {
	request, wait, err := readChange[revokeRequest](c)
	switch {
	case err != nil:
		return err
	case len(request.Reason) > maxReason:
		return refuse(http.StatusBadRequest, "the reason is over the limit of %d bytes", maxReason)
	case request.Rekey && !slices.Contains(c.token.Actions, store.ActionRotate):
		return refuse(http.StatusForbidden, "rekey makes new keys, so the token must allow rotate too; nothing was changed")
	}
	if err := checkPatterns(request.Names); err != nil {
		return err
	}
	var chosen *revoke.Choice
	result, err := s.Revoker.Revoke(s.workFor(c), revoke.Request{
		Patterns: request.Names, Scope: c.token.Names, Reason: request.Reason, Rekey: request.Rekey, Wait: wait, ListKeys: request.DryRun,
		Agree: func(choice *revoke.Choice) error {
			chosen = choice
			return request.agree(len(choice.Names))
		},
	})
	if errors.Is(err, errDryRun) {
		return reply(c, http.StatusOK, chosen)
	} else if err != nil {
		return err
	}
	result.AwaitDeliveries(s.work)
	shown := *result
	shown.Failures = slices.Clone(result.Failures)
	body := s.describeRevocation(c, &shown)
	work, told := s.workFor(c), len(result.Failures)
	defer s.completing.Go(func() {
		result.Complete(work)
		for _, failure := range result.Failures[told:] {
			s.Logger.Error("part of a revocation failed", "error", failure)
		}
	})
	if len(result.NotRevoked) > 0 {
		shown.Confirmed = false
		return reply(c, http.StatusInternalServerError, body)
	}
	return replyToChange(c, result.Confirmed, body)
}

var errDryRun = errors.New("a dry run changes nothing")

func (r revokeRequest) agree(matches int) error {
	switch {
	case r.DryRun:
		return errDryRun
	case matches > 1 && !r.Confirm:
		return &refusal{status: http.StatusConflict, Matches: matches,
			Message: fmt.Sprintf(`this would revoke %d identities, which needs "confirm": true; nothing was changed`, matches)}
	}
	return nil
}

// describeRevocation leaves out what the token does not reach. A revoked key
// also ends wherever else the operator has published it.
func (s *Server) describeRevocation(c *call, result *revoke.Result) revokeReply {
	body, scope, all := revokeReply{Result: result}, c.token.Names, len(result.Revoked)
	result.Revoked = slices.DeleteFunc(append([]zone.Name{}, result.Revoked...), func(name zone.Name) bool { return !scope.Has(name) })
	result.Keys = slices.DeleteFunc(slices.Clone(result.Keys), func(key revoke.Key) bool { return !scope.Has(key.Identity) })
	if len(result.Revoked) < all {
		result.Notes, result.Directories = nil, nil
	}
	if result.Zones == nil || !scope.Unbounded() {
		result.Zones = []observe.Confirmation{}
	}
	for _, failure := range result.Failures {
		s.Logger.Error("part of a revocation failed", "error", failure)
		if scope.Unbounded() {
			body.Failures = append(body.Failures, failure.Error())
		} else {
			body.Failures = []string{"part of the work failed; the server's log has the cause"}
		}
	}
	return body
}
