package page

import (
	"net/url"
	"strconv"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"
)

func text[T ~string](s T) g.Node { return g.Text(string(s)) }

func bold(s string) g.Node  { return h.B(text(s)) }
func quiet(s string) g.Node { return h.Span(h.Class("quiet"), text(s)) }

// quoted and isolated are for strangers' text. They keep its direction of writing from turning the text around it.
func quoted(s string) g.Node   { return h.Q(text(s)) }
func isolated(s string) g.Node { return g.El("bdi", text(s)) }

// badge takes its colour from the state of a key.
func badge[T ~string](state T, label string) g.Node {
	return h.Span(h.Class("badge "+string(state)), text(label))
}

// words puts a space between the nodes that are not nil.
func words(nodes ...g.Node) (spaced g.Group) {
	for _, node := range nodes {
		if node == nil {
			continue
		}
		if len(spaced) > 0 {
			spaced = append(spaced, text(" "))
		}
		spaced = append(spaced, node)
	}
	return spaced
}

// lines gives each text a line of its own, with a class.
func lines(class string, texts []string) g.Group {
	return g.Map(texts, func(s string) g.Node { return h.Div(g.If(class != "", h.Class(class)), text(s)) })
}

func items(texts []string) g.Group {
	return g.Map(texts, func(s string) g.Node { return h.Li(text(s)) })
}

func link(address, label string) g.Node { return h.A(h.Href(address), text(label)) }

func nextLink(address, label string) g.Node { return h.A(h.Rel("next"), h.Href(address), text(label)) }

// linkTo gives an address that ends in a parameter's value.
func linkTo(start, value string) string { return start + url.QueryEscape(value) }

func searchField(name, value, hint string) g.Node {
	return h.Input(h.Type("search"), h.Name(name), h.Value(value), h.Placeholder(hint), h.Aria("label", hint))
}

func title(parts ...g.Node) g.Node { return h.Div(h.Class("title"), g.Group(parts)) }

// table shows ifEmpty in place of no rows, unless it is nil.
func table(id string, headings, rows g.Group, ifEmpty g.Node) g.Node {
	if len(rows) == 0 && ifEmpty != nil {
		rows = g.Group{h.Tr(h.Td(h.ColSpan(strconv.Itoa(len(headings))), h.Class("empty"), ifEmpty))}
	}
	return h.Table(h.ID(id), h.THead(h.Tr(headings)), h.TBody(rows))
}

func heading(label string) g.Node      { return h.Th(text(label)) }
func countHeading(label string) g.Node { return h.Th(h.Class("count"), text(label)) }

// cell may have a class, and a label that stands for its heading on a screen too narrow for a table.
func cell(class, label string, content ...g.Node) g.Node {
	return h.Td(g.If(class != "", h.Class(class)), g.If(label != "", h.Data("label", label)), g.Group(content))
}
