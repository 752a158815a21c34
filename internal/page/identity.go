package page

import (
	"fmt"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/selectors"
)

// Identity is the page of the one identity in the view: its keys, its revocation and its audit trail.
func Identity(v View) g.Group {
	id := v.Identities[0]
	return g.Group{
		h.Section(title(h.H1(text(v.Title)), legend()), v.identities()),
		g.Iff(v.Revocation != nil, func() g.Node { return v.revocation(id) }),
		v.keys(id),
		h.Section(title(h.H2(text("Audit trail"))), v.entries()),
	}
}

func (v View) identities() g.Node {
	ifEmpty := text("There are no identities here.")
	if v.List.Narrows() {
		ifEmpty = words(text("No identity fits"), g.If(v.List.Search != "", quoted(v.List.Search)), text("with these filters."))
	}
	headings := g.Group{heading("Identity"), heading("Keys"), axisHeading(), heading("Next event")}
	return table("identities", headings, g.Map(v.Identities, v.identity), ifEmpty)
}

func (v View) identity(id status.Identity) g.Node {
	name := h.A(h.Href(linkTo("identity?name=", id.Name.Bare())), bold(id.Name.Label()), text("."+id.Name.Parent().Bare()))
	states := words(g.Map(stateOf(id), stateBadge)...)
	return h.Tr(
		cell("name", "", words(name, g.If(id.Enrolled, quiet("enrolled")), g.If(id.Removed, quiet("no longer declared"))), lines("trouble", id.Problems)),
		cell("", "", states, g.If(len(states) == 0, quiet("none"))),
		newTimeline(id, v.Now).cell(),
		v.nextEvent(id))
}

func stateBadge(state selectors.State) g.Node { return badge(state, string(state)) }

func (v View) nextEvent(id status.Identity) g.Node {
	switch next := id.Next; {
	case next != nil:
		return cell("text", "Next event", words(text(next.Action), h.Span(h.Class("quiet"), h.Title(stamp(next.At)+" UTC"), text(relative(next.At, v.Now)))))
	case id.Reason != "":
		return cell("text", "Reason", quoted(id.Reason))
	}
	return cell("text", "Reason", h.Span(h.Class("quiet nothing"), text("none")))
}

func (v View) keys(id status.Identity) g.Node {
	about := "Times are UTC."
	if id.Delivered != "" {
		about = "Delivered to " + id.Delivered + ". " + about
	}
	if id.Zone != "" {
		about = "In the zone " + id.Zone.Bare() + ". " + about
	}
	rows := g.Map(lanes(id, v.Now), func(key lane) g.Node {
		detail := h.Div(h.Class("quiet"), h.Title(key.Fingerprint),
			text(key.Algorithm+" "), h.Code(text(fmt.Sprintf("%.16s", key.Fingerprint))), text(", custody: "+key.Custody))
		return h.Tr(cell("name", "", bold(key.Record.Label()), detail), cell("", "", stateBadge(key.State)), key.timeline.cell(), cell("text", "", key.times(id)))
	})
	headings := g.Group{heading("Key"), heading("State"), axisHeading(), heading("Times")}
	return h.Section(title(h.H2(text("Keys")), quiet(about)), table("keys", headings, rows, text("It has no key.")))
}

func (key lane) times(id status.Identity) g.Node {
	when := func(event string, at time.Time) g.Node {
		return g.If(!at.IsZero(), g.Group{h.Dt(text(event)), h.Dd(text(stamp(at)))})
	}
	ended := string(key.State)
	if key.State == selectors.Draining {
		ended = "draining since"
	}
	return h.Dl(h.Class("times"), when("made", key.Created), when("activated", key.Activated), when(ended, key.Ended), when("drains until", key.Retires),
		g.If(key.timeline.rotation != 0, when("next rotation", id.Rotates)), when("expires", key.Expires))
}
