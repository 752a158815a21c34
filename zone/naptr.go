package zone

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/lazy"
)

// checkNAPTR judges the substitution (RFC 3402 §3.2): an expression, a replacement and flags, between three delimiters.
func checkNAPTR(rdata, _ []byte) error {
	rest := rdata[4:]
	for range 2 { // flags and service
		rest = rest[1+int(rest[0]):]
	}
	text := rest[1:][:rest[0]]
	if len(text) == 0 {
		return nil
	}
	delimiter := text[0]
	if isDigit(delimiter) || delimiter == '\\' || delimiter == 'i' || bytes.IndexByte(text, 0) >= 0 {
		return errors.New(`its expression must start with a delimiter, such as !, and hold no zero byte`)
	}
	var parts [][]byte
	start, highest := 1, 0
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case delimiter:
			parts, start = append(parts, text[start:i]), i+1
		case '\\':
			if i++; len(parts) == 1 && i < len(text) && isDigit(text[i]) {
				if highest = max(highest, int(text[i]-'0')); text[i] == '0' {
					return errors.New(`its replacement has \0, and groups count from 1`)
				}
			}
		}
	}
	if len(parts) != 2 || len(bytes.Trim(text[start:], "i")) > 0 {
		return fmt.Errorf("its expression must have the form %[1]cpattern%[1]creplacement%[1]c, with the delimiter three times and at most the flag i", delimiter)
	}
	groups, err := countGroups(string(parts[0]))
	if err != nil {
		return fmt.Errorf("its pattern is not a regular expression: %w", err)
	}
	if highest > groups {
		return fmt.Errorf(`its replacement has \%d, and its pattern has %d groups`, highest, groups)
	}
	return nil
}

var repeatBounds = lazy.Regexp(`^\{(\d+)(?:,(\d*))?\}`)

// countGroups checks a POSIX extended regular expression as BIND does. Go's own
// parser differs on back references, empty alternatives and repeated repeats.
func countGroups(pattern string) (groups int, err error) {
	type item int
	const (
		opening item = iota // the start, or a (
		bar
		atom
		unrepeatable // an anchor, or something that is already repeated
	)
	last, depth := opening, 0
	for rest := pattern; rest != ""; {
		c, size, next := rest[0], 1, atom
		switch {
		case c == '\\':
			if size = 2; len(rest) < 2 || isDigit(rest[1]) && int(rest[1]-'0') > groups {
				return 0, errors.New("a backslash refers to nothing")
			}
		case c == '[':
			size, err = bracketSize(rest)
		case c == '(':
			groups, depth, next = groups+1, depth+1, opening
		case c == ')' && depth > 0 && last == bar, c == '|' && last < atom:
			return 0, errors.New("an alternative is empty")
		case c == ')':
			depth = max(depth-1, 0)
		case c == '|':
			next = bar
		case c == '^' || c == '$':
			next = unrepeatable
		case c == '*' || c == '+' || c == '?' || c == '{' && len(rest) > 1 && isDigit(rest[1]):
			if next = unrepeatable; last != atom {
				return 0, fmt.Errorf("%c follows nothing that can be repeated", c)
			} else if c == '{' {
				size, err = boundsSize(rest)
			}
		}
		if err != nil {
			return 0, err
		}
		last, rest = next, rest[size:]
	}
	if depth > 0 || last < atom {
		return 0, errors.New("it is empty or unfinished")
	}
	return groups, nil
}

func boundsSize(text string) (int, error) {
	const most = 255
	if match := repeatBounds().FindStringSubmatch(text); match != nil {
		low, lowOK := parseNumber([]byte(match[1]), most)
		high, highOK := parseNumber([]byte(match[2]), most)
		if lowOK && (match[2] == "" || highOK && low <= high) {
			return len(match[0]), nil
		}
	}
	return 0, errors.New("a repeat is not {n} or {n,m}, counting upwards to at most 255")
}

var characterClasses = []string{"alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "xdigit"}

// bracketSize measures the bracket expression that starts text.
func bracketSize(text string) (int, error) {
	const afterRange, inRange = 1, 2
	errRange := errors.New("a range in brackets does not lead from one character up to another")
	first := len(text) - len(strings.TrimPrefix(text[1:], "^"))
	state, low := 0, 0
	for at := first; at < len(text); at++ {
		switch c := text[at]; {
		case c == ']' && at > first:
			return at + 1, nil
		case c == '-' && at > first && state != inRange:
			if state == afterRange {
				return 0, errRange
			}
			state = inRange
		case c == '[' && at+1 < len(text) && strings.IndexByte(".=:", text[at+1]) >= 0:
			kind := text[at+1]
			name, _, closed := strings.Cut(text[at+2:], string(kind)+"]")
			if !closed || name == "" || kind == ':' && !slices.Contains(characterClasses, name) {
				return 0, errors.New("a class in brackets is unknown or unfinished")
			}
			if kind != '.' && state == inRange {
				return 0, errRange
			}
			if at += len(name) + 3; kind == '.' {
				if state, low = max(state-1, 0), int(name[0]); len(name) > 1 {
					low = 256
				}
			}
		case c == '[': // BIND lets it neither start nor end a range
		default:
			if state == inRange && int(c) < low {
				return 0, errRange
			}
			state, low = max(state-1, 0), int(c)
		}
	}
	return 0, errors.New("a [ is never closed")
}
