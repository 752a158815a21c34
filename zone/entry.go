package zone

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/lazy"
)

// blockSize is how much memory names and RDATA are cut from at a time.
const blockSize = 64 << 10

// progressStep is how many records are read between calls of Options.Progress.
const progressStep = 512

func (r *reader) entry(tokens []token, indented bool) *fault {
	if first := tokens[0]; !first.quoted && first.text[0] == '$' {
		if indented {
			return &fault{"a directive is indented", "start " + quote(first.text) + " in the first column"}
		}
		return r.directive(tokens)
	}
	absolute := false
	switch {
	case !indented:
		absolute = bytes.HasSuffix(tokens[0].text, []byte("."))
		if problem := r.setOwner(tokens[0]); problem != nil {
			return problem
		}
		tokens = tokens[1:]
	case r.ownerBroken && r.origin == nil:
		return errNoOrigin
	case r.ownerBroken:
		return &fault{"the record takes its name from a line that could not be read", "fix that name"}
	case r.owner == "":
		return &fault{"the first record is indented, so it has no name", "start the line with a name, or with @ for the zone itself"}
	}
	head, fields, problem := parseHead(tokens, indented)
	if problem != nil {
		return problem
	}
	if head.rrtype == dns.TypeSOA && absolute {
		r.sawAbsoluteSOA()
	}
	return r.record(r.owner, head, fields)
}

func (r *reader) sawAbsoluteSOA() {
	if r.guessed && r.owner != r.file.Origin && r.betterOrigin == "" {
		r.betterOrigin = r.owner
	}
	if r.file.Origin == "" {
		r.file.Origin = r.owner
	}
	if r.origin == nil {
		r.origin = []byte(r.owner)
	}
}

func (r *reader) setOwner(field token) *fault {
	owner, problem := r.ownerName(field.text)
	if r.ownerBroken = problem != nil; problem == nil {
		r.owner = owner
	}
	return problem
}

func (r *reader) ownerName(text []byte) (Name, *fault) {
	wire, problem := r.appendName(r.scratch[:0], text)
	if problem != nil {
		return "", problem
	}
	r.scratch = wire
	lowerASCII(wire)
	if string(wire) == string(r.owner) {
		return r.owner, nil
	}
	if r.names.Cap()-r.names.Len() < len(wire) {
		size := min(blockSize, 2*r.names.Cap()+maxName)
		r.names = strings.Builder{}
		r.names.Grow(size)
	}
	r.names.Write(wire)
	return Name(r.names.String()[r.names.Len()-len(wire):]), nil
}

// recordHead is what stands between the owner and the RDATA.
type recordHead struct {
	rrtype uint16
	ttl    uint32
	hasTTL bool
}

// windowsAge is the time stamp by which Windows DNS removes stale records. It is no part of the record.
var windowsAge = lazy.Regexp(`^(?i)\[AGE:\d+\]$`)

func parseHead(tokens []token, indented bool) (head recordHead, rest []token, problem *fault) {
	hasClass := false
	for i, field := range tokens {
		text := field.text
		switch {
		case field.quoted:
			return head, nil, &fault{"the record has no type before its text", "write name, TTL, IN, type and data, such as www 300 IN TXT \"text\""}
		case isDigit(text[0]) && !head.hasTTL:
			if head.ttl, problem = parseTTL(text); problem != nil {
				return head, nil, problem
			}
			head.hasTTL = true
		case !hasClass && (len(text) == 2 && text[0]|0x20 == 'i' && text[1]|0x20 == 'n' || len(text) == 6 && bytes.EqualFold(text, []byte("CLASS1"))):
			hasClass = true
		case text[0] == '[' && windowsAge().Match(text):
		default:
			rrtype, ok := parseType(text)
			if !ok || isMetaType(rrtype) {
				return head, nil, badType(text, tokens[i+1:], indented && i == 0)
			}
			head.rrtype = rrtype
			return head, tokens[i+1:], nil
		}
	}
	return head, nil, &fault{"the record has no type", "write name, TTL, IN, type and data, such as www 300 IN A 192.0.2.1"}
}

// isMetaType reports whether the type exists only in messages (RFC 6895 §3.1).
func isMetaType(rrtype uint16) bool {
	return rrtype == 0 || rrtype == dns.TypeOPT || 128 <= rrtype && rrtype <= 255
}

func badType(text []byte, rest []token, firstAfterIndent bool) *fault {
	word := strings.ToUpper(string(text))
	unknown := "unknown record type " + quote(text)
	switch {
	case word == "TSIG" || word == "ANY" && len(rest) > 0 && bytes.EqualFold(rest[0].text, []byte("TSIG")):
		return &fault{"a TSIG line signs a transfer and is not zone data", "delete the line"}
	case word == "CH" || word == "CHAOS" || word == "HS" || word == "HESIOD" || strings.HasPrefix(word, "CLASS"):
		return &fault{"the record has class " + quote(text), "only class IN is supported"}
	case word == "ALIAS" || word == "ANAME" || word == "AWS" || word == "URL" || word == "R53_ALIAS":
		return &fault{quote(text) + " is a provider's own feature, not a DNS record type", "replace it with A and AAAA records, or a CNAME"}
	case word == "WINS" || word == "WINSR":
		return &fault{quote(text) + " is a feature of Windows DNS, not a DNS record type", "delete the line, and add records for the hosts that only WINS knows"}
	case word == "LUA":
		return &fault{quote(text) + " is a feature of PowerDNS, not a DNS record type", "replace it with the records that it gives"}
	case !isASCII(text):
		return &fault{unknown, "it holds a character outside ASCII, perhaps a no-break space; type the line again"}
	case firstAfterIndent:
		return &fault{unknown, "an indented line repeats the name above it; if this is a name, remove the indent"}
	}
	return &fault{unknown, `write name, TTL, IN, type and data; a type with no name is written TYPE65280 \# 2 abcd`}
}

func (r *reader) record(owner Name, head recordHead, fields []token) *fault {
	rdata, problem := r.appendRDATA(r.scratch[:0], head.rrtype, fields)
	if problem != nil {
		// The lines below still inherit this TTL, and should not fail for want of one.
		if head.hasTTL || head.rrtype == dns.TypeSOA {
			r.ttl.last, r.ttl.hasLast = head.ttl, true
		}
		return problem
	}
	r.scratch = rdata
	ttl, problem := r.ttl.resolve(owner, head, rdata)
	if problem != nil {
		return problem
	}
	if cap(r.data)-len(r.data) < len(rdata) {
		r.data = make([]byte, 0, min(blockSize, 2*cap(r.data))+len(rdata))
	}
	start := len(r.data)
	r.data = append(r.data, rdata...)
	r.file.Records = append(r.file.Records, Record{owner, head.rrtype, ttl, r.data[start:len(r.data):len(r.data)], r.path, r.line})
	if r.progress != nil && len(r.file.Records)%progressStep == 0 {
		r.progress(slices.Clip(r.file.Records))
	}
	return nil
}

// ttlState gives records without a TTL the one that BIND would.
type ttlState struct {
	fallback, last       uint32
	hasFallback, hasLast bool
	owner                Name
	firstTTL             map[uint32]uint32 // of each RRset at owner, by setKey
}

func (s *ttlState) resolve(owner Name, head recordHead, rdata []byte) (uint32, *fault) {
	ttl := head.ttl
	switch {
	case head.hasTTL:
	case s.hasFallback:
		ttl = s.fallback
	case s.hasLast:
		ttl = s.last
	case head.rrtype == dns.TypeSOA:
		ttl = min(binary.BigEndian.Uint32(rdata[len(rdata)-4:]), math.MaxInt32)
		s.fallback, s.hasFallback = ttl, true
	default:
		return 0, &fault{"the record has no TTL, and none stands before it", "start the file with a line such as $TTL 3600"}
	}
	if s.hasFallback {
		return ttl, nil
	}
	// The next record inherits the TTL of this one's RRset, which its first record set.
	if s.firstTTL == nil {
		s.firstTTL = map[uint32]uint32{}
	}
	if owner != s.owner {
		s.owner = owner
		clear(s.firstTTL)
	}
	key := setKey(head.rrtype, rdata)
	if s.last, s.hasLast = s.firstTTL[key]; !s.hasLast {
		s.firstTTL[key], s.last, s.hasLast = ttl, ttl, true
	}
	return ttl, nil
}

// quote shows a piece of the file in a message.
func quote(text []byte) string {
	const longest = 40
	if len(text) > longest {
		// Not even its start: a long word may be a key.
		return fmt.Sprintf("(a word of %d bytes)", len(text))
	}
	return fmt.Sprintf("%+q", text)
}
