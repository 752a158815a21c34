// Package page draws the status pages from what package web has read. They
// have no script, and only read.
//
// Much of their text comes from strangers. Every text and attribute is escaped
// as it is written, nothing here writes raw HTML, and a value gets into an
// address only through linkTo.
package page

import (
	"embed"
	"net/http"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Rows is the most that a list shows at once.
const Rows = 50

// View is what a page draws. Each page needs only its own part.
type View struct {
	Title   string
	Now     time.Time
	Replica bool

	Summary  Summary
	Zones    []status.Zone
	Problems []string

	Identities []status.Identity
	List       List
	// Revocation is nil unless the page is that of an identity with a revoked key.
	Revocation *status.Revocation

	Entries []store.Entry
	// Subject is the name that the entries are about, and Older the ID that the next page lies before.
	Subject string
	Older   int64

	// Log is nil if the state is no registry. MoreReports is true if Reports is not all.
	Log         *registry.Status
	Reports     []registry.Summary
	MoreReports bool
}

// Summary holds the figures of the whole state.
type Summary struct {
	Zones, Identities, Enrolled, Revoked, Unconfirmed, Problems int
	// MoreProblems is true if Problems counts only those of the first troubled agents.
	MoreProblems                  bool
	LastGoodRun, SignaturesExpire time.Time
}

// List is the form above the identities, and the links to their other pages.
type List struct {
	status.Filter
	// Search is the text as it was typed.
	Search    string
	States    []selectors.State
	Protocols []records.Protocol
	Origins   []zone.Name
	// First and Next are encoded addresses, or empty if there is no such page.
	First, Next string
}

// Page draws what stands below the header.
type Page func(View) g.Group

// Write answers a request with a page.
func Write(w http.ResponseWriter, page Page, v View) {
	asOf := "as of " + stamp(v.Now) + " UTC"
	if v.Replica {
		asOf = "replica · " + asOf
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = h.Doctype(h.HTML(h.Lang("en"), // the client may have gone
		h.Head(
			h.Meta(h.Charset("utf-8")),
			h.Meta(h.Name("viewport"), h.Content("width=device-width, initial-scale=1")),
			h.TitleEl(text(v.Title+" · keyzone")),
			h.Link(h.Rel("stylesheet"), h.Href("style.css"))),
		h.Body(
			h.Header(
				h.A(h.Class("brand"), h.Href("./"), text("keyzone")),
				h.Nav(words(link("./", "Status"), link("./#list", "Identities"), link("audit", "Audit trail"), link("reports", "Reports"), link("metrics", "Metrics"))),
				quiet(asOf)),
			h.Main(page(v))))).Render(w)
}

//go:embed style.css
var style embed.FS

// ServeStyle answers with the pages' style sheet.
func ServeStyle(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, style, "style.css") }
