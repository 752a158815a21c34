// Package fields compares values as the state stores them, in JSON.
package fields

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
)

// Differing names the fields in which the stored forms of two values differ.
func Differing[T any](a, b T) []string {
	encodedA, _ := json.Marshal(a) // these types always marshal
	encodedB, _ := json.Marshal(b)
	if bytes.Equal(encodedA, encodedB) {
		return nil
	}
	var fieldsA, fieldsB map[string]json.RawMessage
	_, _ = json.Unmarshal(encodedA, &fieldsA), json.Unmarshal(encodedB, &fieldsB)
	names := slices.Concat(slices.Collect(maps.Keys(fieldsA)), slices.Collect(maps.Keys(fieldsB)))
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return bytes.Equal(fieldsA[name], fieldsB[name]) })
}
