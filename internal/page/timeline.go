package page

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/selectors"
)

const (
	day = 24 * time.Hour
	// reach is how far the axis goes each way from now.
	reach = 365 * day
	// laneHeight is in pixels. Positions along the axis are in percent.
	laneHeight = 11
	maxLanes   = 4
)

// place puts a time on an axis that is logarithmic both ways from now, so
// that a wait of minutes and a key of months show in one picture.
func place(offset time.Duration) float64 {
	const grain = 5 * time.Minute
	share := math.Log1p(float64(min(offset.Abs(), reach))/float64(grain)) / math.Log1p(float64(reach/grain))
	return 50 + 49*math.Copysign(share, float64(offset))
}

type tick struct {
	x            float64
	label, class string
}

func axis() []tick {
	return []tick{
		{place(-30 * day), "−30 d", ""}, {place(-day), "−1 d", ""}, {place(-time.Hour), "−1 h", ""}, {place(0), "now", "now"},
		{place(time.Hour), "+1 h", ""}, {place(day), "+1 d", ""}, {place(30 * day), "+30 d", ""},
	}
}

// timeline draws an identity's latest keys, one in each lane, the newest at the top.
type timeline struct {
	height int
	bars   []bar
	// next and rotation are where the next event and the next rotation lie, or 0 if there is none.
	next, rotation float64
}

type bar struct {
	x, width     float64
	y            int
	class, title string
}

func newTimeline(id status.Identity, now time.Time) timeline {
	return drawKeys(id, id.Keys[max(0, len(id.Keys)-maxLanes):], now)
}

// lane is one key with a timeline of its own.
type lane struct {
	status.Key
	timeline timeline
}

// lanes gives one for each key, the newest first.
func lanes(id status.Identity, now time.Time) (all []lane) {
	for i, key := range slices.Backward(id.Keys) {
		t := drawKeys(id, id.Keys[i:i+1], now)
		if t.next = 0; key.State != selectors.Active {
			t.rotation = 0
		}
		all = append(all, lane{key, t})
	}
	return all
}

func drawKeys(id status.Identity, keys []status.Key, now time.Time) timeline {
	const leastWidth, margin = 1.2, 4
	t := timeline{height: margin}
	if id.Next != nil {
		t.next = place(id.Next.At.Sub(now))
	}
	if !id.Rotates.IsZero() {
		t.rotation = place(max(id.Rotates.Sub(now), 0))
	}
	for _, key := range slices.Backward(keys) {
		draw := func(state selectors.State, from, to time.Time, class string) {
			x := place(from.Sub(now))
			title := fmt.Sprintf("%s %.8s: %s", key.Record.Label(), key.Fingerprint, state)
			if from.Before(now) {
				title += " from " + stamp(from)
			}
			t.bars = append(t.bars, bar{x, max(place(to.Sub(now))-x, leastWidth), t.height, string(state) + class, title})
		}
		end, past := cmp.Or(key.Ended, now), ""
		if key.State == selectors.Retired || key.State == selectors.Revoked {
			past = " past"
		}
		draw(selectors.Pending, key.Created, cmp.Or(key.Activated, end), past)
		if !key.Activated.IsZero() {
			draw(selectors.Active, key.Activated, end, past)
		}
		switch {
		case key.State == selectors.Draining:
			draw(key.State, key.Ended, key.Retires, "")
		case past != "":
			draw(key.State, key.Ended, key.Ended, "")
		case id.Next != nil && slices.Contains(stateOf(id), selectors.Pending): // until the changeover
			draw(key.State, now, id.Next.At, " ahead")
		default:
			draw(key.State, now, cmp.Or(id.Rotates, key.Expires, now.Add(reach)), " ahead")
		}
		t.height += laneHeight
	}
	t.height = max(t.height, laneHeight+margin) + 1
	return t
}

// stateOf sums up an identity by the states of its live keys.
func stateOf(id status.Identity) (states []selectors.State) {
	if id.Revoked {
		return []selectors.State{selectors.Revoked}
	}
	for _, state := range []selectors.State{selectors.Pending, selectors.Active, selectors.Draining} {
		if slices.ContainsFunc(id.Keys, func(key status.Key) bool { return key.State == state }) {
			states = append(states, state)
		}
	}
	return states
}

func percent(name string, value float64) g.Node { return g.Attr(name, fmt.Sprintf("%.2f%%", value)) }
func pixels(name string, value int) g.Node      { return g.Attr(name, strconv.Itoa(value)) }

func axisHeading() g.Node {
	return h.Th(h.Class("timeline"), h.SVG(h.Width("100%"), pixels("height", 14),
		g.Map(axis(), func(t tick) g.Node { return g.El("text", percent("x", t.x), pixels("y", 11), text(t.label)) })))
}

func (t timeline) cell() g.Node {
	upright := func(x float64, class, end string, content g.Node) g.Node {
		return g.El("line", g.If(class != "", h.Class(class)), percent("x1", x), percent("x2", x), pixels("y1", 0), g.Attr("y2", end), content)
	}
	return cell("timeline", "", h.SVG(h.Width("100%"), pixels("height", t.height), h.Role("img"), h.Aria("label", "timeline of the keys"),
		g.Map(axis(), func(t tick) g.Node { return upright(t.x, t.class, "100%", nil) }),
		g.Map(t.bars, func(b bar) g.Node {
			return g.El("rect", h.Class(b.class), percent("x", b.x), percent("width", b.width), pixels("y", b.y), pixels("height", 8), pixels("rx", 1), h.TitleEl(text(b.title)))
		}),
		g.If(t.next != 0, g.El("circle", percent("cx", t.next), pixels("cy", 8), pixels("r", 4), h.TitleEl(text("next event")))),
		g.If(t.rotation != 0, upright(t.rotation, "rotation", "16", h.TitleEl(text("next rotation"))))))
}

func legend() g.Node {
	sign := func(class, meaning string) g.Node { return h.Span(h.I(h.Class(class)), text(meaning)) }
	return h.Span(h.Class("legend"), words(
		sign("pending", "pending"), sign("active", "active"), sign("draining", "draining"), sign("retired", "retired"), sign("revoked", "revoked"),
		sign("next", "next event"), sign("rotation", "next rotation")))
}
