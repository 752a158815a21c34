package records

import (
	"errors"
	"fmt"
	"iter"
	"net/mail"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// lastSecond ends the year 9999. A later timestamp is in milliseconds.
const lastSecond = 253402300799

// format is what the tag lists of the records differ in.
type format struct {
	protocol        Protocol
	version         string
	versionFirst    bool
	versionOptional bool
	foldNames       bool     // tag names ignore case
	folding         bool     // a value may hold tabs and line ends
	known           []string // v comes first
	foreign         []string // ignored in this record, yet not to be repeated
	required        []string
	repeatable      string
}

// tagReader walks a tag list and gathers its faults.
type tagReader struct {
	format   *format
	seen     uint32 // one bit for each of format.known and format.foreign
	problems Problems
	warnings Problems
}

func trimSpace(s string) string {
	for s != "" && isSpace(s[0]) {
		s = s[1:]
	}
	for s != "" && isSpace(s[len(s)-1]) {
		s = s[:len(s)-1]
	}
	return s
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

func hasControl(value string, spaceIsFine bool) bool {
	for i := range len(value) {
		if c := value[i]; (c < ' ' || c == 0x7f) && (!spaceIsFine || !isSpace(c)) {
			return true
		}
	}
	return false
}

func isTagName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(c rune) bool {
		return c >= utf8.RuneSelf || !isAlphanumeric(byte(c)) && c != '-' && c != '_'
	})
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}

// tags yields each known tag but v, and then checks that none is missing.
func (r *tagReader) tags(text string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		// Ranging over strings.SplitSeq here would move the reader to the heap.
		for rest, first := text, true; rest != ""; {
			var part string
			part, rest, _ = strings.Cut(rest, ";")
			if part = trimSpace(part); part == "" {
				continue
			}
			if name, value, ok := r.tag(part, first); ok && !yield(name, value) {
				return
			}
			first = false
		}
		r.finish(text)
	}
}

func (r *tagReader) tag(part string, first bool) (name, value string, ok bool) {
	f := r.format
	name, value, found := strings.Cut(part, "=")
	name, value = trimSpace(name), trimSpace(value)
	if f.foldNames {
		name = strings.ToLower(name)
	}
	index := slices.Index(f.known, name)
	if at := slices.Index(f.foreign, name); at >= 0 {
		bit := uint32(1) << (len(f.known) + at)
		if r.seen&bit != 0 {
			r.problems.add(CauseRepeatedTag, name, name+" stands more than once; remove it")
		}
		r.seen |= bit
	}
	switch {
	case !found || index < 0 && !isTagName(name):
		r.problems.add(CauseSyntax, "", show(part)+" is not tag=value; write tag=value pairs with ; between them")
		return "", "", false
	case index < 0:
		r.warnings.add(CauseUnknownTag, "", fmt.Sprintf("verifiers ignore the tag %s; this record takes %s", show(name), strings.Join(f.known, ", ")))
		return "", "", false
	case r.seen&(1<<index) != 0 && name != f.repeatable:
		r.problems.add(CauseRepeatedTag, name, name+" stands more than once; keep one")
		return "", "", false
	}
	r.seen |= 1 << index
	switch {
	case name == "v" && value != f.version:
		r.problems.add(CauseVersion, name, fmt.Sprintf("v is %s; write v=%s and then a ;", show(value), f.version))
	case name == "v" && f.versionFirst && !first:
		r.problems.add(CauseVersion, name, "v is not the first tag; start with v="+f.version)
	case hasControl(value, f.folding):
		r.problems.add(CauseSyntax, name, name+" holds a control character; remove it")
	default:
		return name, value, name != "v"
	}
	return "", "", false
}

func (r *tagReader) finish(text string) {
	if !r.has("v") && !r.format.versionOptional {
		r.problems.add(CauseVersion, "v", "the version is missing; start with v="+r.format.version)
	}
	for _, name := range r.format.required {
		if !r.has(name) {
			r.problems.add(CauseMissingTag, name, fmt.Sprintf("%s is missing; %s requires it", name, r.format.protocol.Title()))
		}
	}
	if len(r.problems)+len(r.warnings) > 0 && !r.problems.Has(CausePrivateKey) && HasPrivateKey(text) {
		r.problems.add(CausePrivateKey, "", "the record "+privateKeyMessage)
	}
}

func (r *tagReader) has(name string) bool {
	return r.seen&(1<<slices.Index(r.format.known, name)) != 0
}

func (p *Problems) badValue(tag, value, want string) {
	p.add(CauseValue, tag, fmt.Sprintf("%s is %s; write %s", tag, show(value), want))
}

func (p *Problems) oneOf(tag, value string, allowed ...string) string {
	if !slices.Contains(allowed, value) {
		p.badValue(tag, value, "one of "+strings.Join(allowed, ", "))
	}
	return value
}

func (p *Problems) timestamp(tag, value string) time.Time {
	seconds, err := strconv.ParseUint(value, 10, 63)
	if err != nil || seconds > lastSecond {
		p.badValue(tag, value, "a Unix time in seconds, such as 1798761600")
		return time.Time{}
	}
	return time.Unix(int64(seconds), 0).UTC()
}

func splitList(value, separator string) []string {
	items := strings.Split(value, separator)
	for i := range items {
		items[i] = trimSpace(items[i])
	}
	return items
}

func isHTTPS(value string) bool {
	parsed, err := url.Parse(value)
	return err == nil && parsed.Scheme == "https" && parsed.Hostname() != "" && !strings.Contains(value, " ")
}

func isMailto(value string) bool {
	parsed, err := url.Parse(value)
	if err != nil || parsed.Scheme != "mailto" || strings.Contains(value, " ") {
		return false
	}
	_, err = mail.ParseAddress(parsed.Opaque)
	return err == nil
}

// tagWriter writes a tag list, and refuses values that would not read back.
type tagWriter struct {
	// rsaBits, if not 0, is the shortest RSA key that it writes.
	rsaBits  int
	text     []byte
	problems Problems
}

func newTagWriter(f *format) tagWriter {
	return tagWriter{text: append(append(make([]byte, 0, 96), "v="...), f.version...)}
}

// tag writes nothing for an empty value.
func (w *tagWriter) tag(name, value string) {
	if value != "" && w.writable(name, value) {
		w.always(name, value)
	}
}

func (w *tagWriter) always(name, value string) {
	w.text = append(append(append(append(w.text, "; "...), name...), '='), value...)
}

func (w *tagWriter) writable(name, value string) bool {
	switch {
	case strings.Contains(value, ";"):
		w.problems.add(CauseValue, name, name+" holds a ; which would end the tag; remove it, or in a URL write %3B")
	case hasControl(value, false):
		w.problems.add(CauseValue, name, name+" holds a control character; remove it")
	case !utf8.ValidString(value):
		w.problems.add(CauseValue, name, name+" is not UTF-8")
	case trimSpace(value) != value:
		w.problems.add(CauseValue, name, name+" starts or ends with a space, which readers drop; remove it")
	case HasPrivateKey(value):
		w.problems.add(CausePrivateKey, name, name+" "+privateKeyMessage)
	default:
		return true
	}
	return false
}

func (w *tagWriter) list(name string, items []string) {
	for _, item := range items {
		if !isTagName(item) && item != "*" {
			w.problems.badValue(name, item, "one word for each item")
			return
		}
	}
	w.tag(name, strings.Join(items, ":"))
}

func (w *tagWriter) timestamp(name string, at time.Time) {
	if at.IsZero() {
		return
	}
	if at.Unix() < 0 || at.Unix() > lastSecond {
		w.problems.badValue(name, at.Format(time.RFC3339), "a time from 1970 to 9999")
	}
	w.always(name, strconv.FormatInt(at.Unix(), 10))
}

// maxValue is the longest value whose strings fit a record's 65,535 bytes.
const maxValue = 65535 - 256

func (w *tagWriter) finish() (string, error) {
	if len(w.text) > maxValue {
		w.problems.add(CauseValue, "", fmt.Sprintf("the record has %d bytes; TXT holds %d", len(w.text), maxValue))
	}
	if len(w.problems) > 0 {
		return "", w.problems
	}
	return string(w.text), nil
}

// finishChecked also reports what reading the text back found, so that the
// rules for values are written once, in the parser.
func (w *tagWriter) finishChecked(readBack error) (string, error) {
	found, _ := errors.AsType[Problems](readBack)
	refused := len(w.problems) > 0
	for _, problem := range found {
		// A refused value was left out, and is not missing as well.
		if !refused || problem.Cause != CauseMissingTag {
			w.problems = append(w.problems, problem)
		}
	}
	return w.finish()
}
