package lint

import (
	"fmt"
	"slices"
	"strings"
)

const (
	ignoreLine = "keyzone:ignore"
	ignoreFile = "keyzone:ignore-file"
	wholeFile  = -1
)

// silence is one rule, or with no name all of them, at one place.
type silence struct {
	file string
	line int
	rule string
}

// finish drops what flags and comments silence, and sorts the rest.
func finish(findings []Finding, options Options, zones []Zone) []Finding {
	silenced := map[silence]bool{}
	for _, z := range zones {
		for _, comment := range z.Comments {
			names, line, ok := parseIgnore(comment.Text, comment.Line)
			if ok && len(names) == 0 && line != wholeFile {
				silenced[silence{comment.File, line, ""}] = true
			}
			for _, name := range names {
				silenced[silence{comment.File, line, name}] = true
				if ruleNamed(name) == nil {
					findings = append(findings, ruleIgnoreComment.finding(comment.File, comment.Line, "",
						fmt.Sprintf("no rule is named %.40q; write %s, and put any reason after --", name, nearestRule(name))))
				}
			}
			if ok && len(names) == 0 && line == wholeFile {
				findings = append(findings, ruleIgnoreComment.finding(comment.File, comment.Line, "", ignoreFile+" names no rule; list the rules after it"))
			}
		}
	}
	return sorted(slices.DeleteFunc(findings, func(f Finding) bool {
		return slices.Contains(options.Disable, f.Rule) || silenced[silence{f.File, f.Line, f.Rule}] ||
			silenced[silence{f.File, f.Line, ""}] || silenced[silence{f.File, wholeFile, f.Rule}]
	}))
}

// parseIgnore reads "keyzone:ignore rule, rule -- reason" anywhere in a comment.
func parseIgnore(comment string, line int) (names []string, where int, ok bool) {
	_, list, ok := strings.Cut(comment, ignoreFile)
	if ok {
		line = wholeFile
	} else if _, list, ok = strings.Cut(comment, ignoreLine); !ok {
		return nil, 0, false
	}
	list, _, _ = strings.Cut(list, "--")
	return strings.FieldsFunc(list, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' }), line, true
}
