package check

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/times"
)

// Tags holds the parameters of a signature field.
type Tags map[string]string

// ParseTags reads tag=value pairs with ; between them.
func ParseTags(field string, foldNames bool) (Tags, error) {
	if err := Size(field); err != nil {
		return nil, err
	}
	tags := make(Tags, min(strings.Count(field, ";")+1, 16))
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
func (t Tags) Add(name, value string) error {
	if t.Has(name) {
		return fmt.Errorf("the tag %s stands twice", Quote(name))
	}
	t[name] = value
	return nil
}

// Has reports whether the tag is there, even if empty.
func (t Tags) Has(name string) bool {
	_, ok := t[name]
	return ok
}

// Require names the tags that are missing or empty.
func (t Tags) Require(names ...string) error {
	var missing []string
	for _, name := range names {
		if t[name] == "" {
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
	return fmt.Errorf("%s is %s, and must be %s", name, Quote(t[name]), want)
}

// Time reads a tag that holds Unix seconds.
func (t Tags) Time(name string) (time.Time, error) {
	seconds, err := strconv.ParseUint(t[name], 10, times.UnixBits)
	if err != nil {
		return time.Time{}, t.Bad(name, "a Unix time in seconds")
	}
	return time.Unix(int64(seconds), 0), nil
}
