package web

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/status"
)

const usualPage, maxPage = 100, 1000

type statusReply struct {
	// Health is nil for a token that reaches only some names.
	*status.Health
	Identities []status.Identity `json:"identities"`
	Next       string            `json:"next,omitempty"`
}

func (s *Server) status(c *call) (err error) {
	limit, query := usualPage, c.URL.Query()
	if query.Has("limit") {
		if limit, err = strconv.Atoi(query.Get("limit")); err != nil || limit < 1 || limit > maxPage {
			return refuse(http.StatusBadRequest, "limit is from 1 to %d", maxPage)
		}
	}
	var body statusReply
	if body.Identities, body.Next, err = s.identityPage(c, query.Get("prefix"), limit); err != nil {
		return err
	}
	if c.token.Names.Unbounded() {
		health, err := status.ReadHealth(c.Context(), s.State)
		if err != nil {
			return err
		}
		body.Health = &health
	}
	return reply(c, http.StatusOK, body)
}

// identityPage gives the page that the parameter `after` asks for, and that parameter's value for the next.
func (s *Server) identityPage(c *call, prefix string, limit int) (page []status.Identity, next string, err error) {
	prefix, after := searchPrefix(prefix), c.URL.Query().Get("after")
	// Stored names are printable ASCII, and PostgreSQL refuses some other text outright.
	if strings.ContainsFunc(prefix+after, func(r rune) bool { return r < ' ' || r > '~' }) {
		return []status.Identity{}, "", nil
	}
	page, err = status.IdentityPageWithin(c.Context(), s.State, c.token.Names, prefix, after, limit+1)
	page, next = cutPage(page, limit)
	return page, next, err
}

func searchPrefix(text string) string {
	return strings.TrimRight(strings.ToLower(strings.TrimSpace(text)), "*")
}

func cutPage(ids []status.Identity, limit int) (page []status.Identity, next string) {
	if len(ids) > limit {
		return ids[:limit], ids[limit-1].Name.Bare()
	}
	return ids, ""
}

func (s *Server) identity(c *call) error {
	id, err := s.oneIdentity(c, c.PathValue("name"))
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, id)
}

func (s *Server) oneIdentity(c *call, name string) (id status.Identity, err error) {
	if match.IsGlob(name) {
		return id, fault.Inputf("this takes one name, and no pattern")
	}
	names, err := match.Names(c.Context(), s.State.Store(), c.token.Names, []string{name})
	if err != nil {
		return id, err
	}
	ids, err := status.Identities(c.Context(), s.State, names)
	if err != nil {
		return id, err
	} else if len(ids) == 0 {
		return id, &match.NotFound{Pattern: name}
	}
	return ids[0], nil
}
