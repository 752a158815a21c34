package page

import (
	"slices"
	"strconv"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/store"
)

// Audit is the audit trail, of the whole state or of one subject.
func Audit(v View) g.Group {
	filter := h.Form(h.Action("audit"), h.Role("search"), searchField("name", v.Subject, "Identity or zone"), h.Button(text("Filter")))
	return g.Group{h.Section(title(h.H1(text("Audit trail")), filter), v.entries())}
}

func (v View) entries() g.Node {
	headings := g.Map([]string{"Time (UTC)", "Action", "Name", "Detail", "By"}, heading)
	return g.Group{
		table("audit", headings, g.Map(v.Entries, entry), text("There are no entries.")),
		g.If(v.Older != 0, h.Footer(nextLink(linkTo("audit?name=", v.Subject)+"&before="+strconv.FormatInt(v.Older, 10), "Older entries →"))),
	}
}

func entry(e store.Entry) g.Node {
	var subject g.Node
	if e.Subject != "" {
		subject = link(linkTo("audit?name=", e.Subject.Bare()), e.Subject.Bare())
	}
	return h.Tr(
		cell("time", "", text(stamp(e.At))),
		h.Td(g.If(slices.Contains([]string{"revoked", "revoked key", "failed"}, e.Action), h.Class("trouble")), text(e.Action)),
		cell("name", "", subject),
		cell("text", "", text(e.Detail+" "), g.If(e.Reason != "", quoted(e.Reason))),
		cell("quiet", "By", text(e.Actor)))
}
