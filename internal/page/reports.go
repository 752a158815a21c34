package page

import (
	"cmp"
	"strconv"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/selectors"
)

// Reports sums up what receivers report, and has the details if that is of one domain.
func Reports(v View) g.Group {
	sections := g.Group{h.Section(
		title(h.H1(text("Reports of the last 30 days")), quiet("Anyone can send a UASI report, under any name. Times are UTC.")), v.domains())}
	if len(v.Reports) != 1 {
		return sections
	}
	r := v.Reports[0]
	return append(sections,
		h.Section(
			title(h.H2(text("Is it safe to enforce? "), answer(r.Enforce)), quiet("the policy is now "+cmp.Or(r.Enforce.Policy, "not in the state"))),
			h.Ul(h.ID("enforce"), items(r.Enforce.Reasons))),
		revokedUses(r.Revoked), failures(r.Failures), verifiers(r.Verifiers), g.If(len(r.Violations) > 0, violations(r.Violations)))
}

func answer(advice registry.Advice) g.Node {
	switch advice.Answer {
	case "yes":
		return badge(selectors.Active, advice.Answer)
	case "no":
		return badge(selectors.Revoked, advice.Answer)
	}
	return badge(selectors.Draining, advice.Answer)
}

func (v View) domains() g.Node {
	headings := g.Group{
		heading("Domain"), heading("Who verifies"), countHeading("Messages"), countHeading("Passed"), heading("What fails most"),
		heading("Revoked keys in use"), heading("Safe to enforce"), countHeading("SAIP violations"),
	}
	return table("reports", headings, g.Map(v.Reports, domain), text("No report has come in the last 30 days."))
}

func domain(r registry.Summary) g.Node {
	who, what, revoked := quiet("nobody says"), quiet("nothing"), quiet("none")
	if all := len(r.Verifiers); all > 0 {
		who = words(quoted(r.Verifiers[0].Org), g.If(all > 1, quiet("of "+strconv.Itoa(all))))
	}
	if len(r.Failures) > 0 {
		what = words(isolated(r.Failures[0].Cause), quiet(count(r.Failures[0].Messages)))
	}
	if len(r.Revoked) > 0 {
		revoked = badge(selectors.Revoked, strconv.Itoa(len(r.Revoked)))
	}
	return h.Tr(
		cell("name", "", h.A(h.Href(linkTo("reports?domain=", r.Domain.Bare())), bold(r.Domain.Bare()))),
		cell("text", "Who verifies", who),
		cell("count", "Messages", text(count(r.Results.Total()))),
		cell("count", "Passed", g.If(r.Reports > 0, text(registry.Share(r.Results.Pass, r.Results.Total())))),
		cell("text", "What fails most", what),
		cell("", "Revoked keys in use", revoked),
		cell("", "Safe to enforce", answer(r.Enforce)),
		cell("count", "SAIP violations", text(strconv.Itoa(len(r.Violations)))))
}

// shown bounds a table whose rows strangers choose, and more says so below it.
func shown[Row any](rows []Row) []Row { return rows[:min(len(rows), Rows)] }

func more(rows int) g.Node {
	return g.If(rows > Rows, h.Footer(h.Class("quiet"),
		text("These are the first "+number(Rows)+" of "+number(rows)+". "), h.Code(text("keyzone reports --json")), text(" lists all.")))
}

func sources(networks []string) g.Node {
	return cell("text", "From", words(g.Map(networks, isolated)...))
}

func revokedUses(all []*registry.RevokedUse) g.Node {
	headings := g.Map([]string{"Record", "Revoked", "Since then", "Seen by", "From"}, heading)
	rows := g.Map(shown(all), func(use *registry.RevokedUse) g.Node {
		return h.Tr(
			cell("name", "", text(use.Record)),
			cell("time", "Revoked", text(stamp(use.Revoked))),
			cell("text trouble", "Since then", text(use.Verdict())),
			cell("text", "Seen by", words(g.Map(use.Verifiers, quoted)...)),
			sources(use.Sources))
	})
	return h.Section(title(h.H2(text("Is a revoked key still in use?"))), table("revoked", headings, rows, text("None is reported.")), more(len(all)))
}

func failures(all []*registry.Failure) g.Node {
	headings := g.Group{heading("Selector"), heading("Key"), countHeading("Messages"), heading("Cause"), heading("Meaning"), heading("From")}
	rows := g.Map(shown(all), func(f *registry.Failure) g.Node {
		return h.Tr(
			cell("name", "Selector", words(isolated(f.Selector), g.El("bdi", h.Class("quiet"), text(f.Binding)))),
			cell("", "Key", g.If(f.Key != "", badge(f.Key, f.Key))),
			cell("count", "Messages", text(count(f.Messages))),
			cell("text", "Cause", isolated(f.Cause)),
			cell("text", "Meaning", text(f.Meaning), g.If(f.Reason != "", h.Div(h.Class("quiet"), quoted(f.Reason)))),
			sources(f.Sources))
	})
	return h.Section(title(h.H2(text("What fails, and why?"))), table("failures", headings, rows, text("Nothing fails.")), more(len(all)))
}

func verifiers(all []*registry.Verifier) g.Node {
	headings := g.Group{heading("Organisation"), heading("Contact"), countHeading("Reports"), countHeading("Messages"), countHeading("Passed"), heading("Until")}
	rows := g.Map(shown(all), func(v *registry.Verifier) g.Node {
		return h.Tr(
			cell("text", "", quoted(v.Org)),
			cell("text", "Contact", isolated(v.Contact)),
			cell("count", "Reports", text(number(v.Reports))),
			cell("count", "Messages", text(count(v.Results.Total()))),
			cell("count", "Passed", text(registry.Share(v.Results.Pass, v.Results.Total()))),
			cell("time", "Until", text(stamp(v.Last))))
	})
	return h.Section(title(h.H2(text("Who verifies?"))), table("verifiers", headings, rows, text("Nobody has sent a UASI report.")), more(len(all)))
}

func violations(all []*registry.Conduct) g.Node {
	headings := g.Group{heading("Agent"), heading("Violation"), countHeading("Reports"), heading("Last"), heading("Reporter"), heading("Declared"), heading("Attempted")}
	rows := g.Map(shown(all), func(c *registry.Conduct) g.Node {
		return h.Tr(
			cell("name", "", link(linkTo("identity?name=", c.Record), c.Record)),
			cell("", "Violation", text(c.Violation)),
			cell("count", "Reports", text(number(c.Reports))),
			cell("time", "Last", text(stamp(c.Last))),
			cell("name", "Reporter", text(c.Reporter)),
			cell("text", "Declared", quoted(c.Declared)),
			cell("text", "Attempted", quoted(c.Attempted)))
	})
	return h.Section(title(h.H2(text("SAIP violations")), quiet("Each is signed by its reporter. None revokes a key.")), table("violations", headings, rows, nil), more(len(all)))
}
