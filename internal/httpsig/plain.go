package httpsig

import (
	"encoding/base64"
	"strconv"
	"strings"
	"time"
)

// parsePlain reads the form that nearly every signer sends: one signature, already serialised as RFC 9651
// would, with no escapes and only the known parameters. The general parser takes a tenth as long as a
// verification. It gets all that this one declines, and FuzzParse holds the two to the same result.
func parsePlain(inputs, values []string) (s Signature, ok bool) {
	if len(inputs) != 1 || len(values) != 1 {
		return s, false
	}
	s.Label, s.input, _ = strings.Cut(inputs[0], "=")
	list, parameters, closed := strings.Cut(s.input, ");")
	list, opened := strings.CutPrefix(list, "(")
	return s, opened && closed && isPlainLabel(s.Label) && s.readPlainList(list) && s.readPlainParameters(parameters) && s.readPlainValue(values[0])
}

func isPlainLabel(label string) bool {
	for i, b := range []byte(label) {
		if (b < 'a' || b > 'z') && (i == 0 || (b < '0' || b > '9') && b != '-' && b != '_') {
			return false
		}
	}
	return label != ""
}

func (s *Signature) readPlainList(list string) bool {
	count := strings.Count(list, " ") + 1
	if count > maxComponents {
		return false
	}
	s.Components = make([]Component, 0, count)
	for item := range strings.SplitSeq(list, " ") {
		name := plainText(item)
		if !isComponentName(name) {
			return false
		}
		s.Components = append(s.Components, Component{Name: name})
	}
	return true
}

// readPlainParameters declines a repeated parameter, which serialising would drop.
func (s *Signature) readPlainParameters(parameters string) bool {
	for parameter := range strings.SplitSeq(parameters, ";") {
		name, value, _ := strings.Cut(parameter, "=")
		var ok bool
		switch field := s.textParameter(name); {
		case field != nil && *field == "":
			*field = plainText(value)
			ok = *field != ""
		case name == "created" && s.Created.IsZero():
			s.Created, ok = plainTime(value)
		case name == "expires" && s.Expires.IsZero():
			s.Expires, ok = plainTime(value)
		}
		if !ok {
			return false
		}
	}
	return true
}

func (s *Signature) readPlainValue(member string) bool {
	label, value, _ := strings.Cut(member, "=:")
	value, closed := strings.CutSuffix(value, ":")
	var err error
	s.Value, err = base64.StdEncoding.DecodeString(value)
	// The decoder skips line ends, so the length must be checked too.
	return label == s.Label && closed && err == nil && len(s.Value) > 0 && len(value) == base64.StdEncoding.EncodedLen(len(s.Value))
}

// plainText gives what stands between the quotes, or nothing if the string is not plain.
func plainText(quoted string) string {
	if len(quoted) < 2 || quoted[0] != '"' || quoted[len(quoted)-1] != '"' {
		return ""
	}
	text := quoted[1 : len(quoted)-1]
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			return ""
		}
	}
	return text
}

func plainTime(digits string) (time.Time, bool) {
	seconds, err := strconv.ParseUint(digits, 10, timeBits)
	return time.Unix(int64(seconds), 0), err == nil && digits[0] != '0'
}
