package web

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/keyzone/keyzone/internal/controller"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

const (
	// maxGlobs is low, since each may be held against every name.
	maxGlobs  = 16
	maxReason = 1000
)

func (s *Server) match(c *call, patterns []string) ([]zone.Name, error) {
	if len(patterns) == 0 || len(patterns) > maxNames {
		return nil, refuse(http.StatusBadRequest, "names takes from 1 to %d names", maxNames)
	}
	if globs := slices.DeleteFunc(slices.Clone(patterns), func(text string) bool { return !controller.IsGlob(text) }); len(globs) > maxGlobs {
		return nil, refuse(http.StatusBadRequest, "at most %d of the names can be patterns", maxGlobs)
	}
	if slices.ContainsFunc(patterns, func(text string) bool { return text == "" || len(text) > 1024 }) {
		return nil, refuse(http.StatusBadRequest, "a name is empty, or longer than any domain name")
	}
	return s.MatchWithin(s.work, c.token.Names, patterns)
}

type rotateRequest struct {
	Names []string `json:"names"`
	Wait  *int     `json:"wait"`
}

type rotateReply struct {
	Identities []controller.IdentityStatus `json:"identities"`
	Skipped    []string                    `json:"skipped,omitempty"`
	Confirmed  bool                        `json:"confirmed"`
}

func (s *Server) rotate(c *call) error {
	request, err := readChange[rotateRequest](c)
	if err != nil {
		return err
	}
	wait, err := waitFor(request.Wait)
	if err != nil {
		return err
	}
	names, err := s.match(c, request.Names)
	if err != nil {
		return err
	} else if len(names) > maxNames {
		return refuse(http.StatusBadRequest, "%d identities match, and one request rotates at most %d", len(names), maxNames)
	}
	skipped, err := s.As(c.actor()).Rotate(s.work, names, slices.ContainsFunc(request.Names, controller.IsGlob))
	if err != nil && slices.Contains(skipped, err) {
		return refuse(http.StatusConflict, "%v", err)
	} else if err != nil {
		return err
	}
	body := rotateReply{Confirmed: s.publish(c, names, wait)}
	for _, reason := range skipped {
		body.Skipped = append(body.Skipped, reason.Error())
	}
	if body.Identities, err = s.Identities(c.Context(), names); err != nil {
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
	Wait    *int     `json:"wait"`
}

type revokeReply struct {
	*controller.Revocation
	Failures []string `json:"failures,omitempty"`
}

func (s *Server) revoke(c *call) error {
	request, err := readChange[revokeRequest](c)
	if err != nil {
		return err
	}
	wait, err := waitFor(request.Wait)
	switch {
	case err != nil:
		return err
	case len(request.Reason) > maxReason:
		return refuse(http.StatusBadRequest, "the reason is over the limit of %d bytes", maxReason)
	case request.Rekey && !slices.Contains(c.token.Actions, store.ActionRotate):
		return refuse(http.StatusForbidden, "rekey makes new keys, so the token must allow rotate too; nothing was changed")
	}
	names, err := s.match(c, request.Names)
	switch {
	case err != nil:
		return err
	case request.DryRun:
		return reply(c, http.StatusOK, map[string][]zone.Name{"would_revoke": names})
	case len(names) > 1 && !request.Confirm:
		return &refusal{status: http.StatusConflict, Matches: len(names),
			Message: fmt.Sprintf(`this would revoke %d identities, which needs "confirm": true; nothing was changed`, len(names))}
	}
	result, err := s.As(c.actor()).Revoke(s.work, names, controller.RevokeOptions{Reason: request.Reason, Rekey: request.Rekey, Wait: wait})
	if err != nil {
		return err
	}
	body := s.describeRevocation(c, result)
	if len(result.NotRevoked) > 0 {
		result.Confirmed = false
		return reply(c, http.StatusInternalServerError, body)
	}
	return replyToChange(c, result.Confirmed, body)
}

// describeRevocation leaves out what the token does not reach. A revoked key
// also ends wherever else the operator has published it.
func (s *Server) describeRevocation(c *call, result *controller.Revocation) revokeReply {
	body, scope, all := revokeReply{Revocation: result}, c.token.Names, len(result.Revoked)
	result.Revoked = slices.DeleteFunc(append([]zone.Name{}, result.Revoked...), func(name zone.Name) bool { return !scope.Has(name) })
	if len(result.Revoked) < all {
		result.Notes = nil
	}
	if result.Zones == nil || !scope.Unbounded() {
		result.Zones = []controller.Confirmation{}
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
