package registry

import (
	"bytes"
	"slices"

	"github.com/keyzone/keyzone/internal/revlog"
)

// sortedKeys takes 16 bytes for a key, where a map would take twice that or more.
type sortedKeys []revlog.Fingerprint

func compareKeys(a, b revlog.Fingerprint) int { return bytes.Compare(a[:], b[:]) }

func sortKeys(keys []revlog.Fingerprint) sortedKeys {
	slices.SortFunc(keys, compareKeys)
	return slices.Compact(keys)
}

func (s sortedKeys) has(key revlog.Fingerprint) bool {
	_, found := slices.BinarySearchFunc(s, key, compareKeys)
	return found
}

// merge changes neither.
func merge(a, b sortedKeys) sortedKeys {
	if len(a) == 0 {
		return b
	}
	merged := make(sortedKeys, 0, len(a)+len(b))
	for _, key := range b {
		before, found := slices.BinarySearchFunc(a, key, compareKeys)
		if merged, a = append(merged, a[:before]...), a[before:]; !found {
			merged = append(merged, key)
		}
	}
	return append(merged, a...)
}

// keySet never changes. Its latest keys stand apart, so that one more does not copy a million.
type keySet struct{ settled, latest sortedKeys }

func (s keySet) has(key revlog.Fingerprint) bool { return s.latest.has(key) || s.settled.has(key) }

func (s keySet) with(keys sortedKeys) keySet {
	const mostLatest = 1 << 14
	if s.latest = merge(s.latest, keys); len(s.latest) > mostLatest {
		return keySet{settled: merge(s.settled, s.latest)}
	}
	return s
}

// without gives the keys that others lacks.
func (s keySet) without(others sortedKeys) (rest []revlog.Fingerprint) {
	for _, part := range []sortedKeys{s.settled, s.latest} {
		for _, key := range part {
			if !others.has(key) {
				rest = append(rest, key)
			}
		}
	}
	return sortKeys(rest)
}
