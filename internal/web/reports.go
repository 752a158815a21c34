package web

import (
	"context"
	"math"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/zone"
)

// shown bounds a table whose rows strangers choose.
func shown(rows int) int { return min(rows, pageRows) }

func count(n uasireport.Count) string { return number(int(min(n, math.MaxInt))) }

// loadReports never fails the overview, which is needed most when something is wrong.
func (p pages) loadReports(c *call, v *view) {
	ctx, cancel := context.WithTimeout(c.Context(), stateTimeout)
	defer cancel()
	if log, err := registry.ReadStatus(ctx, p.State); err == nil {
		v.Log = &log
	}
	reports, err := registry.Summarise(ctx, p.State, "", registry.Kept)
	v.Reports, v.MoreReports = reports[:min(len(reports), shownZones)], err != nil || len(reports) > shownZones
}

func (p pages) reports(c *call) (err error) {
	v := view{Title: "Reports", Subject: c.URL.Query().Get("domain")}
	var domain zone.Name
	if v.Subject != "" {
		if domain, err = config.ParseName(v.Subject); err != nil {
			return fault.Input(err, "")
		}
	}
	if v.Reports, err = registry.Summarise(c.Context(), p.State, domain, registry.Kept); err != nil {
		return err
	}
	return p.render(c, "reports", v)
}
