package lint

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/keyzone/keyzone/zone"
)

// This file finds names that are valid, and are not the ones that their writer meant.

// relative gives a name within the zone as a master file would write it there.
func (t *tree) relative(name zone.Name) string {
	return (name[:len(name)-len(t.Origin)] + zone.Root).Bare()
}

// checkAtSign finds a name such as _sip._tls.@, which some DNS hosts export.
func (r *report) checkAtSign(record *zone.Record, name zone.Name) bool {
	const label = "\x01@"
	t := r.tree
	end := len(name) - len(t.Origin)
	if end <= len(label) || name[end-len(label):end] != label || !name.Within(label+t.Origin) {
		return false
	}
	meant := t.relative(name[:end-len(label)] + t.Origin)
	r.add(ruleAtSign, record, fmt.Sprintf("in %s.@ the @ is a label of its own, since it stands for the zone only when it is the whole name; write %[1]s", meant))
	return true
}

// lacksFinalDot reports whether a name within the zone looks like an outside name with the origin added to it.
func (t *tree) lacksFinalDot(name zone.Name) bool {
	if !name.Within(t.Origin) || name.Labels() < t.Origin.Labels()+2 {
		return false
	}
	written := t.relative(name)
	top := written[strings.LastIndexByte(written, '.')+1:]
	_, delegated := publicsuffix.PublicSuffix("a." + top)
	return delegated || slices.Contains([]string{"example", "test", "invalid", "local", "internal"}, top) || t.doubled != "" && name.Within(t.doubled)
}

// lookupTarget is lookup, but lets no wildcard answer for a name that has lost its final dot.
func (w *world) lookupTarget(from *tree, name zone.Name) answer {
	found := w.lookup(from, name)
	if found.node != nil && found.node.name != name && from.lacksFinalDot(name) {
		found.node = nil
	}
	return found
}
