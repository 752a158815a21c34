package config

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/zone"
)

// Scope is the patterns of the full names that a token or a TSIG key reaches.
// Unlike the command line's globs, a pattern never fits a bare name, and its
// wildcards stay inside one label. Only a first label of * stands for several.
type Scope []string

// Everything is the scope with no bound.
func Everything() Scope { return Scope{"*"} }

// ParsePattern checks one pattern of a scope, and gives its stored form.
func ParsePattern(text string) (string, error) {
	name, err := ParseName(text)
	if err != nil {
		return "", err
	}
	pattern := name.Bare()
	for label := range strings.SplitSeq(pattern, ".") {
		if _, err := path.Match(label, ""); err != nil || label == "" || strings.Contains(label, `\`) {
			return "", fmt.Errorf("%q is not a valid pattern", text)
		}
	}
	if pattern != "*" && name.Labels() < 2 {
		return "", fmt.Errorf("%q has no domain; a pattern is for full names, as in washer-*._saip.example.com", text)
	}
	return pattern, nil
}

// Unbounded reports whether every name is in the scope.
func (s Scope) Unbounded() bool { return slices.Contains(s, "*") }

// Split parts a TSIG key's patterns into those for SAIP agents and those for other TXT records, such as
// ACME challenges. The latter must be meant: a pattern such as *.example.com does not grant SPF or certificates.
func (s Scope) Split() (agents, texts Scope) {
	for _, pattern := range s {
		_, parent, _ := strings.Cut(pattern, ".")
		if !strings.HasPrefix(parent, "_saip.") && (pattern[0] == '_' || !strings.ContainsAny(pattern, "*?[")) {
			texts = append(texts, pattern)
		} else {
			agents = append(agents, pattern)
		}
	}
	return agents, texts
}

// Has reports whether a name is in the scope.
func (s Scope) Has(name zone.Name) bool { return s.HasText(name.Bare()) }

// HasText is Has for a name in the form that Name.Bare gives.
func (s Scope) HasText(name string) bool {
	// An escaped dot parts no labels, and path.Match would stop at a slash.
	name = strings.ReplaceAll(strings.ReplaceAll(name, `\\`, "\x01"), `\.`, "\x02")
	name = strings.ReplaceAll(name, "/", "\x00")
	return slices.ContainsFunc(s, func(pattern string) bool { return patternFits(strings.ReplaceAll(pattern, "/", "\x00"), name) })
}

func patternFits(pattern, name string) bool {
	for pattern != "*" {
		p, n := strings.LastIndexByte(pattern, '.'), strings.LastIndexByte(name, '.')
		if fits, _ := path.Match(pattern[p+1:], name[n+1:]); !fits || p < 0 || n < 0 {
			return fits && p == n
		}
		pattern, name = pattern[:p], name[:n]
	}
	return true
}

// Prefixes gives texts, in order and none the start of another, with one of which every name in the scope starts.
func (s Scope) Prefixes() (prefixes []string) {
	all := make([]string, len(s))
	for i, pattern := range s {
		all[i] = pattern[:strings.IndexAny(pattern+"*", "*?[")]
	}
	for _, prefix := range slices.Sorted(slices.Values(all)) {
		if len(prefixes) == 0 || !strings.HasPrefix(prefix, prefixes[len(prefixes)-1]) {
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes
}

func (d *decoder) pattern(n *node) string {
	pattern, err := ParsePattern(d.text(n))
	d.check(n, err, "")
	return pattern
}
