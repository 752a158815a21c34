package web

import (
	"context"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/page"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/zone"
)

// loadReports never fails the overview, which is needed most when something is wrong.
func (p pages) loadReports(c *call, v *page.View) {
	ctx, cancel := context.WithTimeout(c.Context(), stateTimeout)
	defer cancel()
	if log, err := registry.ReadStatus(ctx, p.State); err == nil {
		v.Log = &log
	}
	reports, err := registry.Summarise(ctx, p.State, "", registry.Kept)
	v.Reports, v.MoreReports = reports[:min(len(reports), shownZones)], err != nil || len(reports) > shownZones
}

func (p pages) reports(c *call) (err error) {
	v := page.View{Title: "Reports", Subject: c.URL.Query().Get("domain")}
	var domain zone.Name
	if v.Subject != "" {
		if domain, err = config.ParseName(v.Subject); err != nil {
			return fault.Input(err, "")
		}
	}
	if v.Reports, err = registry.Summarise(c.Context(), p.State, domain, registry.Kept); err != nil {
		return err
	}
	return p.render(c, page.Reports, v)
}
