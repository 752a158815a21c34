package check

import (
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

// TrimLeft takes Space off the start. It runs for every tag, and strings.TrimLeft would build its set each time.
func TrimLeft(text string) string {
	for text != "" && IsSpace(rune(text[0])) {
		text = text[1:]
	}
	return text
}

// Trim takes Space off both ends.
func Trim(text string) string {
	text = TrimLeft(text)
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
