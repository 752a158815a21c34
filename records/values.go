package records

import (
	"fmt"
	"net/mail"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// lastSecond ends the year 9999. A later timestamp is in milliseconds.
const lastSecond = 253402300799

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

func (p *Problems) asNumbers(tag, value string) (numbers []uint32) {
	for _, item := range splitList(value, ",") {
		if number, err := strconv.ParseUint(item, 10, 32); err != nil {
			p.badValue(tag, item, "AS numbers with commas between them, such as 64496,64497")
		} else {
			numbers = append(numbers, uint32(number))
		}
	}
	return numbers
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

// isHostName takes labels of letters, digits and inner hyphens, with or without a final dot.
func isHostName(value string) bool {
	const longestLabel, longestName = 63, 254
	for rest, more := strings.TrimSuffix(value, "."), true; more; {
		var label string
		label, rest, more = strings.Cut(rest, ".")
		isLDH := func(c byte) bool { return isAlphanumeric(c) || c == '-' }
		if !consistsOf(label, isLDH) || len(label) > longestLabel || label[0] == '-' || label[len(label)-1] == '-' {
			return false
		}
	}
	return len(value) <= longestName
}

// isRate takes a number and a unit, such as 0.5/sec.
func isRate(value string) bool {
	number, unit, _ := strings.Cut(value, "/")
	whole, fraction, hasFraction := strings.Cut(number, ".")
	isDigit := func(c byte) bool { return '0' <= c && c <= '9' }
	isLower := func(c byte) bool { return 'a' <= c && c <= 'z' }
	return consistsOf(whole, isDigit) && (!hasFraction || consistsOf(fraction, isDigit)) && consistsOf(unit, isLower)
}

// consistsOf is false for an empty text.
func consistsOf(text string, allowed func(byte) bool) bool {
	for i := range len(text) {
		if !allowed(text[i]) {
			return false
		}
	}
	return text != ""
}
