// Package match finds the identities that a user names.
package match

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// NotFound is the error of a name or pattern that fits no identity.
type NotFound struct{ Pattern string }

func (e *NotFound) Error() string { return fmt.Sprintf("no identity matches %q", e.Pattern) }

// Names gives the identities that the patterns name, in order of name, as if none
// existed outside the scope. A pattern is an identity's name, its bare name where that
// is unique, the name of one of its records, or a glob. One that fits nothing is an error.
func Names(ctx context.Context, s *store.Store, scope config.Scope, patterns []string) (names []zone.Name, err error) {
	err = s.Read(ctx, func(tx *store.Tx) error {
		var texts []string
		for _, pattern := range patterns {
			found, err := match(tx, scope, pattern)
			if err == nil && len(found) == 0 {
				err = fault.Input(&NotFound{pattern}, "`keyzone status` lists the identities")
			}
			if err != nil {
				return err
			}
			texts = append(texts, found...)
		}
		slices.Sort(texts)
		for _, text := range slices.Compact(texts) {
			name, err := zone.ParseName(text)
			if err != nil {
				return err
			}
			names = append(names, name)
		}
		return nil
	})
	return names, err
}

// IsGlob reports whether a pattern can fit several identities.
func IsGlob(pattern string) bool { return strings.ContainsAny(pattern, "*?[") }

func match(tx *store.Tx, scope config.Scope, pattern string) (found []string, err error) {
	name, err := config.ParseName(pattern)
	if IsGlob(pattern) {
		glob := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(pattern)), ".")
		if err == nil && !strings.Contains(glob, `\`) {
			glob = name.Bare() // with its internationalised labels converted
		}
		return matchGlob(tx, scope, glob)
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	text := name.Bare()
	if known, err := tx.HasIdentity(name); known && scope.Has(name) || err != nil {
		return []string{text}, err
	}
	if holders, err := tx.LabelHolders(name); err != nil || len(holders) > 0 && scope.Has(holders[name]) {
		return []string{holders[name].Bare()}, err
	}
	err = tx.EachName(text+"._", func(candidate string) { found = append(found, candidate) })
	found = slices.DeleteFunc(found, func(candidate string) bool { return !scope.HasText(candidate) })
	if len(found) > 1 {
		const shown = 5
		return nil, fault.Input(fmt.Errorf("%q is the name of %d identities: %s", pattern, len(found), strings.Join(found[:min(len(found), shown)], ", ")), "write the full name")
	}
	return found, err
}

func matchGlob(tx *store.Tx, scope config.Scope, glob string) (found []string, err error) {
	if _, err := path.Match(glob, ""); err != nil {
		return nil, fault.Inputf("%q is not a valid pattern", glob)
	}
	prefix := glob[:strings.IndexAny(glob, `*?[\`)]
	err = tx.EachName(prefix, func(name string) {
		if globFits(glob, name) && scope.HasText(name) {
			found = append(found, name)
		}
	})
	return found, err
}

// globFits reports whether a lower-case glob fits an identity's full name, or its bare name.
func globFits(glob, name string) bool {
	// A slash is legal in a name, and path.Match would stop at it.
	glob, name = strings.ReplaceAll(glob, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00")
	if fits, _ := path.Match(glob, name); fits {
		return true
	}
	bare, _, named := strings.Cut(name, "._")
	fits, _ := path.Match(glob, bare)
	return named && fits && !strings.HasPrefix(name, "_")
}
