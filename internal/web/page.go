package web

import (
	"cmp"
	"strconv"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/page"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/zone"
)

const (
	shownZones    = 12
	shownProblems = 10
	shownEntries  = 8
)

// pages reads what the status pages show.
type pages struct{ *Server }

func (p pages) render(c *call, which page.Page, v page.View) error {
	v.Now, v.Replica = p.State.Now(), p.Replica
	page.Write(c.w, which, v)
	return nil
}

func (p pages) identity(c *call) error {
	id, err := p.oneIdentity(c, c.URL.Query().Get("name"))
	if err != nil {
		return err
	}
	v := page.View{Title: id.Name.Bare(), Subject: id.Name.Bare(), Identities: []status.Identity{id}}
	if v.Revocation, err = status.ReadRevocation(c.Context(), p.State, id.Name); err != nil {
		return err
	}
	if err := p.loadEntries(c, &v, id.Name, 0); err != nil {
		return err
	}
	return p.render(c, page.Identity, v)
}

func (p pages) audit(c *call) error {
	query := c.URL.Query()
	v := page.View{Title: "Audit trail", Subject: query.Get("name")}
	before, err := strconv.ParseInt(cmp.Or(query.Get("before"), "0"), 10, 64)
	if err != nil {
		return fault.Inputf("before is not the number of an entry")
	}
	var subject zone.Name
	if v.Subject != "" {
		if subject, err = config.ParseName(v.Subject); err != nil {
			return fault.Input(err, "")
		}
		if id, err := p.oneIdentity(c, v.Subject); err == nil { // otherwise it is a zone, or an identity that is gone
			subject = id.Name
		}
	}
	if err := p.loadEntries(c, &v, subject, before); err != nil {
		return err
	}
	return p.render(c, page.Audit, v)
}

func (p pages) loadEntries(c *call, v *page.View, subject zone.Name, before int64) (err error) {
	if v.Entries, err = status.Log(c.Context(), p.State, subject, before, page.Rows+1); len(v.Entries) > page.Rows {
		v.Entries, v.Older = v.Entries[:page.Rows], v.Entries[page.Rows-1].ID
	}
	return err
}
