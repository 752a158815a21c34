package zone

import (
	"bytes"
	"io"

	"github.com/keyzone/keyzone/internal/textfile"
)

const (
	// maxEntry leaves room for 65,535 bytes of RDATA, each written as \DDD.
	maxEntry   = 1 << 20
	maxNesting = 8
)

// token is one field. Its text still has its escapes, and lasts until the next entry.
type token struct {
	text   []byte
	quoted bool
	glued  bool // no space stands before it
}

type rawComment struct {
	text          []byte
	afterBareText bool
}

// lexer splits a master file into entries: lines, joined where brackets say so.
type lexer struct {
	source   io.Reader
	err      error // why source has no more
	buffer   []byte
	at       int
	consumed int64 // bytes dropped from the buffer's start
	line     int

	// The current entry.
	start    int
	indented bool
	tokens   []token
	comments []rawComment
	fault    *fault
}

func newLexer(source io.Reader) *lexer {
	return &lexer{source: textfile.NewReader(source), line: 1}
}

func (l *lexer) offset() int64 { return l.consumed + int64(l.at) }

// next reads one entry, and reports whether there was one.
func (l *lexer) next() bool {
	for {
		if l.at == len(l.buffer) && l.err != nil {
			return false
		}
		if l.at < len(l.buffer) && l.scan() {
			return true
		}
		l.fill()
	}
}

func (l *lexer) fill() {
	rest := l.buffer[l.at:]
	l.consumed += int64(l.at)
	if size := max(16<<10, 2*len(rest)); size > cap(l.buffer) {
		l.buffer = make([]byte, 0, size)
	}
	l.buffer, l.at = append(l.buffer[:0], rest...), 0
	for len(l.buffer) < cap(l.buffer) && l.err == nil {
		var n int
		n, l.err = l.source.Read(l.buffer[len(l.buffer):cap(l.buffer)])
		l.buffer = l.buffer[:len(l.buffer)+n]
	}
}

var (
	endsWord   = [256]bool{' ': true, '\t': true, '\r': true, '\n': true, ';': true, '(': true, ')': true, '"': true, '\\': true, 0: true}
	endsQuoted = [256]bool{'\r': true, '\n': true, '"': true, '\\': true}
	endsLine   = [256]bool{'\r': true, '\n': true}

	errOpenQuote   = &fault{"a quoted string is not closed on its line", `close it with "; to span lines, write ( "first part" "second part" )`}
	errOpenBracket = &fault{"a ( is never closed", "end the record with ), before any ; on that line"}
	errLoneBracket = &fault{"a ) has no ( before it", "remove it, or put the text in quotes"}
	errBinary      = &fault{"the file holds a zero byte, so it is not text, and the rest was not read", "save it as UTF-8 text; convert BIND's raw format with named-compilezone -f raw -F text"}
	errLongLine    = &fault{"the line is longer than 1 MiB, and the rest of the file was not read", "write one record on each line"}
)

// span gives the end of the run that starts at i. A backslash takes the next byte along.
func span(text []byte, i int, ends *[256]bool) int {
	for {
		for i < len(text) && !ends[text[i]] {
			i++
		}
		if i == len(text) || text[i] != '\\' {
			return i
		}
		if i++; i < len(text) && !endsLine[text[i]] {
			i++
		}
	}
}

// quotedSpan is span for a quoted string. Most are long and hold no escape, and IndexByte is much faster than a loop.
func quotedSpan(text []byte, i int) int {
	const longest = maxString + 1 // or a quote that is never closed would cost the whole buffer
	if size := bytes.IndexByte(text[i:min(len(text), i+longest)], '"'); size >= 0 {
		if inside := text[i : i+size]; bytes.IndexByte(inside, '\\') < 0 && bytes.IndexByte(inside, '\n') < 0 && bytes.IndexByte(inside, '\r') < 0 {
			return i + size
		}
	}
	return span(text, i, &endsQuoted)
}

// scan reads the entry at l.at. It gives false when it needs more text.
func (l *lexer) scan() bool {
	text := l.buffer[l.at:]
	l.tokens, l.comments, l.fault = l.tokens[:0], l.comments[:0], nil
	l.start, l.indented = l.line, text[0] == ' ' || text[0] == '\t'
	depth, lines, firstLineEnd, lastEnd := 0, 0, 0, -1
	done := func(end, lines int) bool {
		l.at, l.line = l.at+end, l.line+lines
		return true
	}
	// An unclosed bracket costs only its own line.
	unclosed := func() bool {
		l.fault, l.comments = errOpenBracket, nil
		return done(firstLineEnd, 1)
	}
	giveUp := func(why *fault) bool {
		l.fault, l.err = why, io.EOF
		return done(len(text), 0)
	}
	for i := 0; i < len(text); {
		switch c := text[i]; c {
		case ' ', '\t':
			i++
		case '\r', '\n':
			if i++; c == '\r' && i == len(text) && l.err == nil {
				return false
			} else if c == '\r' && i < len(text) && text[i] == '\n' {
				i++
			}
			if lines++; lines == 1 {
				firstLineEnd = i
			}
			if depth == 0 {
				return done(i, lines)
			}
			if depth > maxNesting {
				return unclosed()
			}
		case ';':
			end := span(text, i, &endsLine)
			bare := len(l.tokens) > 0 && !l.tokens[len(l.tokens)-1].quoted
			l.comments = append(l.comments, rawComment{bytes.TrimSpace(text[i+1 : end]), bare})
			i = end
		case '(':
			depth++
			i++
		case ')':
			if i++; depth > 0 {
				depth--
			} else if l.fault == nil {
				l.fault = errLoneBracket
			}
		case '"':
			end := quotedSpan(text, i+1)
			l.tokens = append(l.tokens, token{text[i+1 : end], true, i == lastEnd})
			if end < len(text) && text[end] == '"' {
				end++
			} else {
				l.fault, depth = errOpenQuote, 0
			}
			i, lastEnd = end, end
		case 0:
			return giveUp(errBinary)
		default:
			end := span(text, i, &endsWord)
			l.tokens = append(l.tokens, token{text[i:end], false, i == lastEnd})
			i, lastEnd = end, end
		}
	}
	switch {
	case l.err == nil && len(text) < maxEntry:
		return false
	case depth > 0 && lines > 0:
		return unclosed()
	case l.err == nil:
		return giveUp(errLongLine)
	case depth > 0:
		l.fault = errOpenBracket
	}
	return done(len(text), lines)
}
