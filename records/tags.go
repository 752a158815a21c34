package records

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"strings"
)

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
	for len(value) >= 8 && isPrintable(binary.LittleEndian.Uint64([]byte(value[:8]))) {
		value = value[8:]
	}
	for i := range len(value) {
		if c := value[i]; (c < ' ' || c == 0x7f) && (!spaceIsFine || !isSpace(c)) {
			return true
		}
	}
	return false
}

// isPrintable reports whether eight bytes all lie from space to tilde. A byte that does not
// has its top bit set, either with a space taken away or with one added.
func isPrintable(word uint64) bool {
	const each = 0x0101010101010101
	return ((word-' '*each)|(word+each))&(0x80*each) == 0
}

func isTagName(name string) bool {
	return consistsOf(name, func(c byte) bool { return isAlphanumeric(c) || c == '-' || c == '_' })
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}

// tags yields each known tag but v, and then checks that none is missing.
func (r *tagReader) tags(text string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		rest := r.skipVersion(text)
		// Ranging over strings.SplitSeq here would move the reader to the heap.
		for first := r.seen == 0; rest != ""; {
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

// skipVersion takes the version if the text starts with it in its plainest form, as nearly all do.
func (r *tagReader) skipVersion(text string) (rest string) {
	end := len("v=") + len(r.format.version)
	if len(text) <= end || text[:2] != "v=" || text[2:end] != r.format.version || text[end] != ';' {
		return text
	}
	r.seen = 1
	return text[end+1:]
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
