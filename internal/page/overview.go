package page

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Overview is the first page: the verdict, the zones, the identities, and the latest reports and changes.
func Overview(v View) g.Group {
	return g.Group{
		v.verdict(),
		v.figures(),
		h.Section(title(h.H2(text("Zones"))), v.zones(),
			g.If(v.Summary.Zones > len(v.Zones), h.Footer(link("?zones=all", "All "+number(v.Summary.Zones)+" zones →")))),
		h.Section(h.ID("list"), title(h.H2(text("Identities")), legend()), v.List.form(), v.identities(), v.List.otherPages()),
		g.If(len(v.Reports) > 0 || v.MoreReports,
			h.Section(title(h.H2(text("What receivers report")), link("reports", "All reports →")), g.If(len(v.Reports) > 0, v.domains()))),
		h.Section(title(h.H2(text("Latest changes")), link("audit", "The whole audit trail →")), v.entries()),
	}
}

func (v View) verdict() g.Node {
	problems := v.Summary.Problems
	need := number(problems) + " problems need attention"
	switch {
	case problems == 0:
		return h.Div(h.Class("verdict good"), h.H1(text("All is well")), h.Span(text("Every change is confirmed, and nothing is overdue.")))
	case problems == 1:
		need = "1 problem needs attention"
	case v.Summary.MoreProblems:
		need = "At least " + need
	}
	return h.Div(h.Class("verdict bad"), h.H1(text(need)), h.Ul(items(v.Problems)), g.If(problems > len(v.Problems), link("?zones=all", "Show all")))
}

func (v View) figures() g.Node {
	figure := func(name, value string, detail ...g.Node) g.Node {
		return h.Div(h.Dt(text(name)), h.Dd(words(text(value), g.If(len(detail) > 0, h.Small(detail...)))))
	}
	when := func(at time.Time, ifZero string) string {
		if at.IsZero() {
			return ifZero
		}
		return relative(at, v.Now)
	}
	sum := v.Summary
	all := g.Group{
		figure("Identities", number(sum.Identities), text(number(sum.Enrolled)+" enrolled, "), link("?state=revoked#list", number(sum.Revoked)+" revoked")),
		figure("Zones", number(sum.Zones), text(number(sum.Unconfirmed)+" unconfirmed")),
		figure("Earliest signature expiry", when(sum.SignaturesExpire, "none")),
		figure("Last good run", when(sum.LastGoodRun, "never")),
	}
	if log := v.Log; log != nil {
		all = append(all, figure("Revocation log of "+log.Name, strconv.FormatInt(log.Entries, 10),
			text("entries"), g.If(!log.Restarted.IsZero(), text("; restarted "+relative(log.Restarted, v.Now)))))
	}
	return h.Dl(h.Class("figures"), all)
}

func (v View) zones() g.Node {
	headings := g.Group{heading("Zone"), heading("Health"), heading("Published at"), heading("Serial"), heading("DNSSEC"), countHeading("Identities")}
	return table("zones", headings, g.Map(v.Zones, func(z status.Zone) g.Node {
		name := z.Name.Bare()
		return h.Tr(
			cell("name", "", h.A(h.Href(linkTo("audit?name=", name)), bold(name)), lines("quiet", z.Notes)),
			cell("", "", health(z)),
			cell("", "Published at", text(cmp.Or(z.Provider, "keyzone"))),
			cell("time", "Serial", g.If(z.Provider == "", text(fmt.Sprint(z.Serial)))),
			cell("", "DNSSEC", v.signing(z)),
			cell("count", "Identities", link(linkTo("?zone=", name)+"#list", number(z.Counts.Declared+z.Counts.Enrolled))))
	}), nil)
}

func health(z status.Zone) g.Node {
	switch {
	case z.Failure != "":
		return badge(selectors.Revoked, "failing")
	case !z.Confirmed:
		return badge(selectors.Draining, "unconfirmed")
	case len(z.Problems) > 0:
		return badge(selectors.Revoked, "problem")
	}
	return badge(selectors.Active, "ok")
}

func (v View) signing(z status.Zone) g.Node {
	switch {
	case z.DNSSEC != nil:
		detail := string(z.DNSSEC.Denial)
		if !z.DNSSEC.Expires.IsZero() {
			detail += ", earliest expiry " + relative(z.DNSSEC.Expires, v.Now)
		}
		return words(text("signed"), quiet(detail))
	case z.SigningUnknown:
		return text("unknown")
	case z.Signed:
		return text("signed by the provider")
	}
	return text("off")
}

func (l List) form() g.Node {
	choice := func(name, label, all string, options g.Group) g.Node {
		return h.Select(h.Name(name), h.Aria("label", label), h.Option(h.Value(""), text(all)), options)
	}
	option := func(value string, chosen bool) g.Node { return h.Option(g.If(chosen, h.Selected()), text(value)) }
	return h.Form(h.Action("./#list"), h.Role("search"), h.Class("filters"),
		searchField("q", l.Search, "Any part of a name"),
		choice("state", "State of a key", "Any state", g.Map(l.States, func(s selectors.State) g.Node { return option(string(s), s == l.State) })),
		choice("zone", "Zone", "Any zone", g.Map(l.Origins, func(z zone.Name) g.Node { return option(z.Bare(), slices.Contains(l.Zones, z)) })),
		choice("protocol", "Protocol", "Any protocol", g.Map(l.Protocols, func(p records.Protocol) g.Node { return option(string(p), p == l.Protocol) })),
		h.Label(h.Class("quiet"), h.Input(h.Type("checkbox"), h.Name("only"), h.Value("declared"), g.If(l.DeclaredOnly, h.Checked())), text(" declared only")),
		h.Button(text("Search")),
		g.If(l.Narrows(), link("./#list", "Clear")))
}

func (l List) otherPages() g.Node {
	return g.If(l.First != "" || l.Next != "", h.Footer(
		g.If(l.First != "", link(l.First, "← First page")),
		g.If(l.Next != "", nextLink(l.Next, "Next page →"))))
}
