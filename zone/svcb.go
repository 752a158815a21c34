package zone

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/keyzone/keyzone/internal/lazy"
)

// serviceKey names a parameter of an SVCB or HTTPS record (RFC 9460 §14.3.2).
type serviceKey uint16

const (
	keyMandatory serviceKey = iota
	keyALPN
	keyNoDefaultALPN
	keyPort
	keyIPv4Hint
	keyECH
	keyIPv6Hint
	keyDoHPath
	keyOHTTP
)

var serviceKeys = [...]struct{ name, takes string }{
	keyMandatory:     {"mandatory", "a list of other keys, each once"},
	keyALPN:          {"alpn", "a list of protocols, such as h2,h3"},
	keyNoDefaultALPN: {"no-default-alpn", "no value"},
	keyPort:          {"port", "a number up to 65535"},
	keyIPv4Hint:      {"ipv4hint", "a list of IPv4 addresses"},
	keyECH:           {"ech", "base64"},
	keyIPv6Hint:      {"ipv6hint", "a list of IPv6 addresses"},
	keyDoHPath:       {"dohpath", "a path with the variable dns, such as /dns-query{?dns}"},
	keyOHTTP:         {"ohttp", "no value"},
}

func (k serviceKey) String() string {
	if int(k) < len(serviceKeys) {
		return serviceKeys[k].name
	}
	return fmt.Sprint("key", uint16(k))
}

// parseServiceKey also reports whether the key was given by its number, which makes its value plain bytes.
func parseServiceKey(text string) (key serviceKey, numbered, ok bool) {
	for i, known := range serviceKeys {
		if known.name == text {
			return serviceKey(i), false, true
		}
	}
	number, _ := strconv.ParseUint(strings.TrimPrefix(text, "key"), 10, 16)
	return serviceKey(number), true, text == fmt.Sprint("key", number)
}

type serviceParam struct {
	key   serviceKey
	value []byte
}

func scanServiceParams(s *scanner) {
	const what = "a parameter, such as alpn=h2 or key65280=text"
	var params []serviceParam
	for s.more() {
		name, text, hasValue := bytes.Cut(s.word(what), []byte("="))
		if hasValue && len(text) == 0 && s.more() && s.fields[0].quoted && s.fields[0].glued {
			text = s.take(1, what)[0].text
		}
		key, numbered, ok := parseServiceKey(string(name))
		if !ok {
			s.reject(name, what)
			return
		}
		value, problem := appendUnescaped(nil, text)
		if s.problem = cmp.Or(s.problem, problem); !numbered {
			if value, ok = key.pack(text, value); !ok {
				s.fail("the %s record is not valid: %s takes %s, not %s", TypeName(s.rrtype), key, serviceKeys[key].takes, quote(text))
			}
		}
		params = append(params, serviceParam{key, value})
	}
	slices.SortStableFunc(params, func(a, b serviceParam) int { return cmp.Compare(a.key, b.key) })
	for _, param := range params {
		// A value that is too long for its length makes the record too long as well.
		s.wire = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(s.wire, uint16(param.key)), uint16(len(param.value)))
		s.wire = append(s.wire, param.value...)
	}
}

// pack gives a value's wire form, from its text with and without escapes.
func (k serviceKey) pack(text, unescaped []byte) (wire []byte, ok bool) {
	switch k {
	case keyMandatory:
		var keys []serviceKey
		for name := range strings.SplitSeq(string(text), ",") {
			key, _, ok := parseServiceKey(name)
			if keys = append(keys, key); !ok {
				return nil, false
			}
		}
		slices.Sort(keys)
		for _, key := range keys {
			wire = binary.BigEndian.AppendUint16(wire, uint16(key))
		}
		return wire, true
	case keyALPN:
		return packALPN(unescaped)
	case keyPort:
		return appendScalar(nil, fieldUint16, text)
	case keyIPv4Hint:
		return packAddresses(fieldIPv4, text)
	case keyIPv6Hint:
		return packAddresses(fieldIPv6, text)
	case keyECH:
		return appendScalar(nil, fieldBase64, text)
	case keyDoHPath:
		return unescaped, true
	}
	return nil, len(text) == 0
}

func packAddresses(kind fieldKind, list []byte) (wire []byte, ok bool) {
	for address := range bytes.SplitSeq(list, []byte(",")) {
		if wire, ok = appendScalar(wire, kind, address); !ok {
			break
		}
	}
	return wire, ok
}

// packALPN splits a list in which a comma or a backslash has a second escape (RFC 9460 appendix A.1).
func packALPN(list []byte) ([]byte, bool) {
	wire, start := []byte{0}, 0
	for i := 0; i < len(list); i++ {
		if list[i] == ',' {
			start, wire = len(wire), append(wire, 0)
			continue
		}
		if list[i] == '\\' {
			i++
		}
		if i == len(list) || wire[start] == math.MaxUint8 {
			return nil, false
		}
		wire = append(wire, list[i])
		wire[start]++
	}
	return wire, true
}

func checkServiceParams(_, wire []byte) error {
	var keys []serviceKey
	var mandatory []byte
	for len(wire) > 0 {
		if len(wire) < 4 || len(wire) < 4+int(binary.BigEndian.Uint16(wire[2:])) {
			return errShort
		}
		key, value := serviceKey(binary.BigEndian.Uint16(wire)), wire[4:][:binary.BigEndian.Uint16(wire[2:])]
		switch last := len(keys) - 1; {
		case last >= 0 && key == keys[last]:
			return fmt.Errorf("it has %s twice", key)
		case last >= 0 && key < keys[last]:
			return errors.New("its parameters are not in order")
		case !key.accepts(value):
			return fmt.Errorf("%s takes %s", key, serviceKeys[key].takes)
		case key == keyNoDefaultALPN && !slices.Contains(keys, keyALPN):
			return errors.New("no-default-alpn leaves it with no protocol; add alpn, or remove it")
		case key == keyMandatory:
			mandatory = value
		}
		keys, wire = append(keys, key), wire[4+len(value):]
	}
	for pair := range slices.Chunk(mandatory, 2) {
		key := serviceKey(binary.BigEndian.Uint16(pair))
		if _, present := slices.BinarySearch(keys, key); !present {
			return fmt.Errorf("mandatory lists %s, which the record does not have; add it, or take it off the list", key)
		}
	}
	return nil
}

func (k serviceKey) accepts(value []byte) bool {
	switch k {
	case keyMandatory:
		last := []byte{0, 0}
		for key := range slices.Chunk(value, 2) {
			if len(key) < 2 || bytes.Compare(key, last) <= 0 {
				return false
			}
			last = key
		}
		return len(value) > 0
	case keyALPN:
		at := 0
		for at < len(value) && value[at] != 0 {
			at += 1 + int(value[at])
		}
		return at > 0 && at == len(value)
	case keyNoDefaultALPN:
		return len(value) == 0
	case keyPort:
		return len(value) == 2
	case keyIPv4Hint:
		return len(value) > 0 && len(value)%4 == 0
	case keyIPv6Hint:
		return len(value) > 0 && len(value)%16 == 0
	case keyDoHPath:
		return utf8.Valid(value) && uriTemplate().Match(value) && dnsVariable().Match(value)
	}
	return true
}

// A dohpath is a relative URI template (RFC 6570) that has the variable dns (RFC 9461 §5).
const templateVariable = `(\w|%[[:xdigit:]]{2})+(\*|:[1-9]\d{0,3})?`

var (
	uriTemplate = lazy.Regexp(`^/([^%{]|%[[:xdigit:]]{2}|\{[+#./;?&]?` + templateVariable + `(,` + templateVariable + `)*\})*$`)
	dnsVariable = lazy.Regexp(`\{[+#./;?&]?([^}]*,)?dns[*:,}]`)
)
