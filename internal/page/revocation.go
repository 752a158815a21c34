package page

import (
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/selectors"
)

func (v View) revocation(id status.Identity) g.Node {
	r := v.Revocation
	what, outcome, tone := "A key was revoked", "confirmed", "retired"
	if id.Revoked {
		what = "Revoked"
	}
	if !r.Confirmed {
		outcome, tone = "NOT confirmed: the key may still be served", "bad"
	} else if r.CachedUntil.After(v.Now) {
		tone = "draining"
	}
	headings := g.Map([]string{"Place", "State", "Seen without the key on", "Still open"}, heading)
	return g.Group{
		h.Div(h.ID("revocation"), h.Class("verdict "+tone),
			h.H2(text(what+", and "+outcome)),
			h.Span(words(text(stamp(r.At)+" UTC"), g.If(id.Reason != "", quoted(id.Reason)))),
			h.Ul(v.cacheBound(), v.replayBound(),
				g.If(r.Unsigned, h.Li(text("The zone is not signed, so someone on the path can replay the old answer at any time."))),
				g.Map(r.Notes, func(note string) g.Node { return h.Li(h.Class("quiet"), text("Note: "+note)) }))),
		h.Section(title(h.H2(text("Where it is confirmed"))),
			table("places", headings, g.Map(r.Places, placeRow), text("No server is waited for, and the state does not say which ones were asked."))),
	}
}

func (v View) bound(at time.Time) g.Node {
	return g.Group{bold(console.Bound(at, v.Now)), text(" (" + relative(at, v.Now) + ").")}
}

func (v View) cacheBound() g.Node {
	switch until := v.Revocation.CachedUntil; {
	case !v.Revocation.Confirmed:
		return h.Li(text("Caches keep the key for up to "), bold(span(until, v.Now)), text(" after the last server drops it."))
	case until.After(v.Now):
		return h.Li(text("Caches forget the key by "), v.bound(until), text(" It can still work until then."))
	default:
		return h.Li(text("Caches had forgotten the key by "), bold(stamp(until)+" UTC"), text("."))
	}
}

func (v View) replayBound() g.Node {
	until := v.Revocation.SignedUntil
	if until.After(v.Now) {
		return h.Li(text("A recorded signed answer can be replayed until "), v.bound(until))
	}
	return g.If(!until.IsZero(), h.Li(text("The last signed answer with the key expired at "+stamp(until)+" UTC.")))
}

func placeRow(p status.Place) g.Node {
	kind, state := "zone", badge(selectors.Revoked, "unconfirmed")
	if p.Directory {
		kind = "Web Bot Auth directory"
	} else if p.Host != "" {
		kind = "zone at " + p.Host
	}
	if !p.ConfirmedAt.IsZero() {
		state = words(badge(selectors.Active, "confirmed"), h.Span(h.Class("quiet time"), text(stamp(p.ConfirmedAt)+" UTC")))
	}
	return h.Tr(
		cell("name", "", words(bold(p.Zone.Bare()), quiet(kind))),
		cell("", "", state),
		cell("text", "Seen without the key on", seenOn(p)),
		cell("text", "Still open", lines("trouble", p.Lagging), g.If(len(p.Lagging) == 0, quiet("nothing"))))
}

func seenOn(p status.Place) g.Node {
	switch {
	case len(p.Servers) > 0:
		return lines("", p.Servers)
	case p.ConfirmedAt.IsZero():
		return text("no server yet")
	case p.File != "":
		return text("the file " + p.File + "; no nameserver was asked")
	}
	return text("the commit itself, since there was no nameserver to ask")
}
