package zone

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// Limits of RFC 1035 §2.3.4, in wire bytes.
const (
	maxLabel = 63
	maxName  = 255
)

// Name is an absolute domain name in uncompressed, lower-case wire form.
// Two names are the same name exactly when they are ==.
type Name string

// Root is the name of the root zone.
const Root Name = "\x00"

// ParseName reads a name in presentation form. The final dot is optional.
func ParseName(text string) (Name, error) {
	if text == "" {
		return "", errors.New("the name is empty")
	}
	if name := plainName(text); name != "" {
		return name, nil
	}
	var wire [2 * maxName]byte
	end, err := dns.PackDomainName(dns.Fqdn(text), wire[:], 0, nil, false)
	if err != nil || end > maxName {
		return "", fmt.Errorf("%q is not a DNS name: a label holds 1 to 63 bytes, and a name 253", text)
	}
	lowerASCII(wire[:end])
	return Name(wire[:end]), nil
}

// plainName is ParseName for a valid name with no escape, which a verifier meets several times in each request. It gives "" for any other.
func plainName(text string) Name {
	var wire [maxName]byte
	text = strings.TrimSuffix(text, ".")
	if len(text)+2 > maxName {
		return ""
	}
	head := 0 // where the length of this label goes
	for i := 0; i <= len(text); i++ {
		switch {
		case i == len(text) || text[i] == '.':
			if i == head || i-head > maxLabel {
				return ""
			}
			wire[head], head = byte(i-head), i+1
		case text[i] == '\\':
			return ""
		default:
			wire[i+1] = text[i]
		}
	}
	lowerASCII(wire[:head])
	return Name(wire[:head+1])
}

// ReadName reads the uncompressed name at the start of wire. Its length is
// the number of bytes that it took.
func ReadName(wire []byte) (Name, bool) {
	end := nameEnd(wire)
	if end < 0 {
		return "", false
	}
	var name [maxName]byte
	copy(name[:], wire[:end])
	lowerASCII(name[:end])
	return Name(name[:end]), true
}

func nameEnd(wire []byte) int {
	for at := 0; at < len(wire) && at < maxName && wire[at] <= maxLabel; at += int(wire[at]) + 1 {
		if wire[at] == 0 {
			return at + 1
		}
	}
	return -1
}

// lowerASCII is safe on a whole wire name: a length byte is at most 63, below 'A'.
func lowerASCII(b []byte) {
	// A capital has bit 6 and lacks bit 5. Most names have no such byte, and pass eight at a time.
	for ; len(b) >= 8; b = b[8:] {
		if word := binary.LittleEndian.Uint64(b); word&^(word<<1)&0x4040404040404040 != 0 {
			break
		}
	}
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = c + 'a' - 'A'
		}
	}
}

// String gives the presentation form, with the final dot.
func (n Name) String() string {
	if len(n) <= 1 {
		return "."
	}
	text := make([]byte, 0, len(n))
	for ; len(n) > 1; n = n.Parent() {
		for _, c := range []byte(n.Label()) {
			switch {
			case c <= ' ' || c > '~':
				text = appendDecimalEscape(text, c)
			case c == '.' || c == ';' || c == '(' || c == ')' || c == '"' || c == '\\' || c == '@' || c == '$':
				text = append(text, '\\', c)
			default:
				text = append(text, c)
			}
		}
		text = append(text, '.')
	}
	return string(text)
}

// Bare gives the presentation form without the final dot, as people write it.
func (n Name) Bare() string {
	if len(n) <= 1 {
		return "."
	}
	return strings.TrimSuffix(n.String(), ".")
}

// MarshalText implements encoding.TextMarshaler.
func (n Name) MarshalText() ([]byte, error) {
	if n == "" {
		return nil, nil
	}
	return []byte(n.Bare()), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*n = ""
		return nil
	}
	*n, err = ParseName(string(text))
	return err
}

// Label is the leftmost label, as raw bytes.
func (n Name) Label() string {
	if len(n) <= 1 {
		return ""
	}
	return string(n[1 : 1+n[0]])
}

// Parent drops the leftmost label. The root is its own parent.
func (n Name) Parent() Name {
	if len(n) <= 1 {
		return Root
	}
	return n[1+n[0]:]
}

// Child puts one label, given as raw bytes, in front of n.
func (n Name) Child(label string) (Name, error) {
	if label == "" || len(label) > maxLabel {
		return "", fmt.Errorf("label %q has %d bytes; DNS takes 1 to %d", label, len(label), maxLabel)
	}
	if 1+len(label)+len(n) > maxName {
		return "", fmt.Errorf("%s.%s is longer than the 253 bytes that DNS allows", label, n.Bare())
	}
	wire := make([]byte, 0, maxName)
	wire = append(append(append(wire, byte(len(label))), label...), n...)
	lowerASCII(wire[:1+len(label)])
	return Name(wire), nil
}

// Labels counts the labels, without the root.
func (n Name) Labels() int {
	count := 0
	for ; len(n) > 1; n = n.Parent() {
		count++
	}
	return count
}

// Within reports whether n is ancestor or lies below it.
func (n Name) Within(ancestor Name) bool {
	for len(n) > len(ancestor) && len(n) > 1 {
		n = n.Parent()
	}
	return n == ancestor
}

// IsWildcard reports whether the leftmost label is a lone asterisk (RFC 4592).
func (n Name) IsWildcard() bool {
	return strings.HasPrefix(string(n), "\x01*")
}

// SortKey gives a string whose byte order is the canonical order of names
// (RFC 4034 §6.1). A name's key is a prefix of the keys of exactly the names
// within it.
func (n Name) SortKey() string {
	var starts [maxName / 2]uint8
	count := 0
	for at := 0; at < len(n) && n[at] != 0; at += int(n[at]) + 1 {
		starts[count] = uint8(at)
		count++
	}
	key := make([]byte, 0, 2*maxName)
	for count > 0 {
		count--
		for _, c := range []byte(n[starts[count]:].Label()) {
			// Zero ends a label, so bytes 0 and 1 are escaped in an order-keeping way.
			if c <= 1 {
				key = append(key, 1)
				c++
			}
			key = append(key, c)
		}
		key = append(key, 0)
	}
	return string(key)
}
