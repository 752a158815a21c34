package records

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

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
