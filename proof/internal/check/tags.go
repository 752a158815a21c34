package check

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// maxTags keeps the search through Tags short. No protocol defines half as many.
const maxTags = 64

// Tags holds the parameters of a signature field. For so few, a list is faster than a map.
type Tags []tag

type tag struct{ name, value string }

// ParseTags reads tag=value pairs with ; between them.
func ParseTags(field string, foldNames bool) (Tags, error) {
	if err := Size(field); err != nil {
		return nil, err
	}
	tags := make(Tags, 0, min(strings.Count(field, ";")+1, maxTags))
	for part := range strings.SplitSeq(field, ";") {
		if part = Trim(part); part == "" {
			continue
		}
		name, value, ok := strings.Cut(part, "=")
		if name = Trim(name); !ok || name == "" {
			return nil, fmt.Errorf("%s is not tag=value", Quote(part))
		}
		if foldNames {
			name = strings.ToLower(name)
		}
		if err := tags.Add(name, Trim(value)); err != nil {
			return nil, err
		}
	}
	return tags, nil
}

// Add refuses a repeated tag, of which two readers might each believe another.
func (t *Tags) Add(name, value string) error {
	if t.Has(name) {
		return fmt.Errorf("the tag %s stands twice", Quote(name))
	}
	if len(*t) == maxTags {
		return fmt.Errorf("the field has more than %d tags", maxTags)
	}
	*t = append(*t, tag{name, value})
	return nil
}

// Get gives a tag's value, which is empty if it is not there.
func (t Tags) Get(name string) string {
	if at := t.index(name); at >= 0 {
		return t[at].value
	}
	return ""
}

// Has reports whether the tag is there, even if empty.
func (t Tags) Has(name string) bool { return t.index(name) >= 0 }

func (t Tags) index(name string) int {
	// The first byte decides nearly every comparison without a call.
	return slices.IndexFunc(t, func(t tag) bool { return t.name[0] == name[0] && t.name == name })
}

// Require names the tags that are missing or empty.
func (t Tags) Require(names ...string) error {
	var missing []string
	for _, name := range names {
		if t.Get(name) == "" {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		return errors.New("the field lacks " + strings.Join(missing, ", "))
	}
	return nil
}

// Bad is the error for a tag whose value is not what it takes.
func (t Tags) Bad(name, want string) error {
	return fmt.Errorf("%s is %s, and must be %s", name, Quote(t.Get(name)), want)
}

// Time reads a tag that holds Unix seconds.
func (t Tags) Time(name string) (time.Time, error) {
	const bits = 37 // until the year 6325, so that no sum overflows
	seconds, err := strconv.ParseUint(t.Get(name), 10, bits)
	if err != nil {
		return time.Time{}, t.Bad(name, "a Unix time in seconds")
	}
	return time.Unix(int64(seconds), 0), nil
}
