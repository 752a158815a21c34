package check

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof"
)

// Space is the white space of a field, folded or not.
const Space = " \t\r\n"

// IsName reports whether text is a DNS name that needs no escapes and has no final dot.
func IsName(text string) bool {
	for label := range strings.SplitSeq(text, ".") {
		if len(label) > 63 || !IsWord(label, "_-") {
			return false
		}
	}
	return len(text) <= 253
}

// IsWord reports whether text is one or more ASCII letters, digits and bytes of others.
func IsWord(text, others string) bool {
	for _, b := range []byte(text) {
		if (b|0x20 < 'a' || b|0x20 > 'z') && (b < '0' || b > '9') && strings.IndexByte(others, b) < 0 {
			return false
		}
	}
	return text != ""
}

// IsSpace reports whether r is in Space.
func IsSpace(r rune) bool { return r == ' ' || r == '\t' || r == '\r' || r == '\n' }

// Trim takes Space off both ends. It runs for every tag, and strings.Trim would build its set each time.
func Trim(text string) string {
	for text != "" && IsSpace(rune(text[0])) {
		text = text[1:]
	}
	for text != "" && IsSpace(rune(text[len(text)-1])) {
		text = text[:len(text)-1]
	}
	return text
}

// Quote makes a sender's text short, and safe to print.
func Quote(text string) string {
	const longest = 120
	if len(text) > longest {
		return strconv.QuoteToASCII(text[:longest]) + "..."
	}
	return strconv.QuoteToASCII(text)
}

// Size refuses a field that is too long to read.
func Size(field string) error {
	if len(field) > proof.MaxSignature {
		return fmt.Errorf("the field has %d bytes; the limit is %d", len(field), proof.MaxSignature)
	}
	return nil
}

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
	const bits = 37 // until the year 6325, so that no sum overflows
	seconds, err := strconv.ParseUint(t[name], 10, bits)
	if err != nil {
		return time.Time{}, t.Bad(name, "a Unix time in seconds")
	}
	return time.Unix(int64(seconds), 0), nil
}

// Unix writes a time for a tag. The zero time means now.
func Unix(at time.Time) string {
	if at.IsZero() {
		at = time.Now()
	}
	return strconv.FormatInt(at.Unix(), 10)
}

// RequestLine gives a request's method, and its path and query as they are on the wire.
func RequestLine(r *http.Request) (method, target string) {
	if method, target = r.Method, r.RequestURI; !strings.HasPrefix(target, "/") {
		target = r.URL.RequestURI()
	}
	if method == "" {
		method = http.MethodGet
	}
	return method, target
}
