package zone

import (
	"fmt"
	"math"

	"github.com/miekg/dns"
)

// appendRDATA turns a record's fields into RDATA. wire must be empty.
func (r *reader) appendRDATA(wire []byte, rrtype uint16, fields []token) ([]byte, *fault) {
	var problem *fault
	generic := len(fields) > 0 && !fields[0].quoted && string(fields[0].text) == `\#`
	layout := layoutOf(rrtype)
	switch {
	case generic:
		wire, problem = appendGeneric(wire, fields[1:])
	case layout == nil:
		problem = &fault{fmt.Sprintf("records of type %d can be read only in the generic form", rrtype), genericHint}
	default:
		r.scanner = scanner{reader: r, rrtype: rrtype, usage: layout.usage, fields: fields, wire: wire}
		wire, problem = r.scanner.scan(layout)
	}
	if problem != nil {
		return nil, problem
	}
	if len(wire) > math.MaxUint16 {
		return nil, &fault{fmt.Sprintf("the record has %d bytes of data, and DNS takes 65535", len(wire)), "shorten it"}
	}
	if generic || layout.check != nil {
		if err := CheckData(rrtype, wire); err != nil && generic {
			return nil, &fault{fmt.Sprintf("the bytes are not a valid %s record: %v", TypeName(rrtype), err), "write the record in its type's own form"}
		} else if err != nil {
			return nil, &fault{fmt.Sprintf("the %s record is not valid: %v", TypeName(rrtype), err), ""}
		}
	}
	if !r.keepCase || caseIsDisputed(rrtype) {
		lowerNames(rrtype, wire)
	}
	return wire, nil
}

// scanner turns the fields of one record into RDATA. After its first problem it does nothing.
type scanner struct {
	reader  *reader
	rrtype  uint16
	usage   string
	fields  []token // those that are left
	wire    []byte
	problem *fault
}

func (s *scanner) scan(layout *layout) ([]byte, *fault) {
	if len(s.fields) == 0 && layout.rest != nil && len(layout.fields) > 0 {
		s.fail("the %s record has no data", TypeName(s.rrtype))
	}
	for _, kind := range layout.fields {
		s.field(kind)
	}
	if layout.rest != nil && s.problem == nil {
		layout.rest(s)
	}
	if s.more() {
		s.fail("%s follows the end of the %s record; a comment starts with ;", quote(s.fields[0].text), TypeName(s.rrtype))
	}
	return s.wire, s.problem
}

func (s *scanner) more() bool { return s.problem == nil && len(s.fields) > 0 }

func (s *scanner) fail(format string, args ...any) {
	if s.problem == nil {
		s.problem = &fault{fmt.Sprintf(format, args...), TypeName(s.rrtype) + " takes " + s.usage}
	}
}

// reject fails because text is not what should stand in its place.
func (s *scanner) reject(text []byte, what string) {
	s.fail("the %s record is not valid: %s is not %s", TypeName(s.rrtype), quote(text), what)
}

// take gives the next count fields, or nil if there are none.
func (s *scanner) take(count int, what string) []token {
	if s.problem != nil {
		return nil
	}
	if len(s.fields) == 0 {
		s.fail("the %s record ends where %s should follow", TypeName(s.rrtype), what)
		return nil
	}
	taken := s.fields[:count]
	s.fields = s.fields[count:]
	return taken
}

// words is take for fields that have no quotes. It joins them.
func (s *scanner) words(count int, what string) []byte {
	taken := s.take(count, what)
	for i := range taken {
		if taken[i].quoted {
			s.fail("%s stands in quotes where %s should be", quote(taken[i].text), what)
		}
	}
	if s.problem != nil {
		return nil
	}
	return joinTokens(taken)
}

func (s *scanner) word(what string) []byte { return s.words(1, what) }

func (s *scanner) number(limit uint64, what string) uint64 {
	text := s.word(what)
	number, ok := parseNumber(text, limit)
	if !ok {
		s.reject(text, what)
	}
	return number
}

// field appends the next field, which is of the given kind.
func (s *scanner) field(kind fieldKind) {
	if s.problem != nil {
		return
	}
	what, count := fieldDescriptions[kind], 1
	if kind >= fieldStrings {
		count = len(s.fields)
	}
	switch kind {
	case fieldString, fieldStrings:
		for _, field := range s.take(count, what) {
			if s.wire, s.problem = appendString(s.wire, field.text); s.problem != nil {
				return
			}
		}
	case fieldText, fieldURI:
		for _, field := range s.take(count, what) {
			if s.wire, s.problem = appendUnescaped(s.wire, field.text); kind == fieldURI && !field.quoted {
				s.reject(field.text, what)
			}
		}
	case fieldName:
		if s.more() && (s.rrtype == dns.TypeSVCB || s.rrtype == dns.TypeHTTPS) {
			s.fields[0].quoted = false // only here does BIND take a name in quotes
		}
		if text := s.word(what); text != nil {
			s.wire, s.problem = s.reader.appendName(s.wire, text)
		}
	case fieldTypes:
		types := make([]uint16, 0, 16)
		for s.more() {
			types = append(types, s.rrtypeNamed(s.word(what)))
		}
		s.wire = appendTypeBitmaps(s.wire, types)
	default:
		text := s.words(count, what)
		if wire, ok := appendScalar(s.wire, kind, text); ok && (kind != fieldTime || s.rrtype != dns.TypeSIG || len(text) == len(signatureTime)) {
			s.wire = wire
		} else {
			s.reject(text, what)
		}
	}
}

func (s *scanner) rrtypeNamed(text []byte) uint16 {
	rrtype, ok := parseType(text)
	if !ok {
		s.reject(text, fieldDescriptions[fieldType])
	}
	return rrtype
}

// optional reads a last field that may be left out.
func optional(kind fieldKind) func(*scanner) {
	return func(s *scanner) {
		if s.more() {
			s.field(kind)
		}
	}
}

func joinTokens(fields []token) []byte {
	if len(fields) == 1 {
		return fields[0].text
	}
	joined := make([]byte, 0, 128)
	for _, field := range fields {
		joined = append(joined, field.text...)
	}
	return joined
}
