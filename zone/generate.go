package zone

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/keyzone/keyzone/internal/lazy"
)

// Limits on the records that $GENERATE makes.
const (
	maxGenerate      = 1 << 16 // for one line
	maxGenerateTotal = 1 << 20 // for one read
	maxGenerateBytes = 1 << 10 // for the text of one record's data
)

var (
	generateRange    = lazy.Regexp(`^(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?$`)
	generateModifier = lazy.Regexp(`^\{([+-]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?\}`)
)

const generateHint = `write it as $GENERATE 1-10 host-$ A 192.0.2.$, with quotes around data of several fields`

// generate expands BIND's $GENERATE range owner [ttl] [class] type data.
func (r *reader) generate(args []token) *fault {
	if len(args) < 4 {
		return &fault{"$GENERATE takes a range, a name, a type and data", generateHint}
	}
	start, stop, step, problem := parseRange(args[0].text)
	if problem != nil {
		return problem
	}
	count := (stop-start)/step + 1
	if count > maxGenerate || int64(r.made)+count > maxGenerateTotal {
		return &fault{fmt.Sprintf("$GENERATE would make %d records", count), fmt.Sprintf("the limit is %d for a line and %d for a zone; write the records out", maxGenerate, maxGenerateTotal)}
	}
	head, rest, problem := parseHead(args[2:], false)
	if problem != nil {
		return problem
	}
	if len(rest) != 1 {
		return &fault{"$GENERATE takes its data as one field", generateHint}
	}
	template := rest[0].text
	if rest[0].quoted {
		template = bytes.ReplaceAll(template, []byte(`\"`), []byte(`"`))
	}
	r.made += int(count)
	var data lexer
	for value := start; value <= stop; value += step {
		ownerText, problem := substitute(args[1].text, value)
		if problem != nil {
			return problem
		}
		owner, problem := r.ownerName(ownerText)
		if problem != nil {
			return problem
		}
		dataText, problem := substitute(template, value)
		if problem != nil {
			return problem
		}
		data = lexer{buffer: append(dataText, '\n'), err: io.EOF, tokens: data.tokens}
		if data.next(); data.fault != nil {
			return data.fault
		}
		if problem := r.record(owner, head, data.tokens); problem != nil {
			return problem
		}
	}
	return nil
}

func parseRange(text []byte) (start, stop, step int64, problem *fault) {
	if match := generateRange().FindSubmatch(text); match != nil {
		start, stop, step = matched(match[1], 0), matched(match[2], 0), matched(match[3], 1)
	}
	if step == 0 || start > stop || stop > math.MaxInt32 {
		return 0, 0, 0, &fault{quote(text) + " is not a range", "write start-stop or start-stop/step, counting upwards"}
	}
	return start, stop, step, nil
}

// matched reads digits that a pattern has checked, if they are there.
func matched(digits []byte, absent int64) int64 {
	if number, err := strconv.ParseInt(string(digits), 10, 64); err == nil {
		return number
	}
	return absent
}

// substitute replaces each $ and ${offset,width,base} in template.
func substitute(template []byte, value int64) ([]byte, *fault) {
	var text []byte
	for i := 0; i < len(template) && len(text) <= maxGenerateBytes; i++ {
		c, rest := template[i], template[i+1:]
		switch {
		case c == '\\' && len(rest) > 0:
			text = append(text, c, rest[0])
			i++
		case c != '$':
			text = append(text, c)
		case bytes.HasPrefix(rest, []byte("$")):
			text = append(text, c)
			i++
		case bytes.HasPrefix(rest, []byte("{")):
			match := generateModifier().FindSubmatch(rest)
			if match == nil || value+matched(match[1], 0) < 0 {
				return nil, &fault{"$GENERATE has a bad ${...}", "write ${offset,width,base}, with a base of d, o, x, X, n or N, and keep the sum from going below 0"}
			}
			text = appendCounter(text, value+matched(match[1], 0), int(matched(match[2], 0)), string(match[3]))
			i += len(match[0])
		default:
			text = strconv.AppendInt(text, value, 10)
		}
	}
	if len(text) > maxGenerateBytes {
		return nil, &fault{fmt.Sprintf("$GENERATE makes a field of more than %d bytes", maxGenerateBytes), "write the records out"}
	}
	return text, nil
}

func appendCounter(text []byte, value int64, width int, base string) []byte {
	digits := "0123456789abcdef"
	switch base {
	case "":
		return fmt.Appendf(text, "%0*d", width, value)
	case "d", "o", "x", "X":
		return fmt.Appendf(text, "%0*"+base, width, value)
	case "N":
		digits = "0123456789ABCDEF"
	}
	// Nibbles go lowest first, and the dots count towards the width.
	for {
		text = append(text, digits[value&0xf])
		if value, width = value>>4, width-1; value != 0 || width > 0 {
			text = append(text, '.')
			width--
		}
		if value == 0 && width <= 0 {
			return text
		}
	}
}
