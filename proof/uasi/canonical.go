package uasi

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
)

// Canonicalization is how fields and body are normalised before they are signed (UASI §7.2).
type Canonicalization string

// The canonicalizations.
const (
	Simple  Canonicalization = "simple"  // nothing changes
	Relaxed Canonicalization = "relaxed" // white space in fields, and line ends in the body
	Strict  Canonicalization = "strict"  // white space in fields; the body is exact
)

func (c Canonicalization) known() bool { return c == Simple || c == Relaxed || c == Strict }

// binding is all that sets one protocol's signatures apart (UASI §8).
type binding struct {
	pseudo     []string // its @ fields
	onlyPseudo bool
	forbidden  []string

	// The signer's defaults.
	fields           []string
	canonicalization Canonicalization
	nonce            bool
	lifetime         time.Duration
}

var bindings = map[string]binding{
	"http": {
		pseudo: []string{"@method", "@target-uri", "@authority"},
		forbidden: []string{
			"content-length", "transfer-encoding", "via", "x-forwarded-for", "x-forwarded-proto", "x-real-ip",
			"connection", "keep-alive", "proxy-authorization", "te", "trailer",
		},
		fields: []string{"@method", "@target-uri"}, canonicalization: Strict, nonce: true, lifetime: 5 * time.Minute,
	},
	"smtp": {
		fields:           []string{"from", "to", "subject", "date", "message-id", "mime-version", "content-type"},
		canonicalization: Relaxed, lifetime: time.Hour,
	},
	"mqtt5": {
		pseudo: []string{"@topic", "@qos", "@retain", "@content-type", "@response-topic", "@correlation-data"},
		// A broker may lower the QoS and clear the retain flag on the way to a subscriber.
		fields:           []string{"@topic", "@content-type", "@response-topic", "@correlation-data"},
		canonicalization: Simple, lifetime: 5 * time.Minute,
	},
	"coap": {
		pseudo: []string{"@uri-path", "@uri-host", "@content-format"}, onlyPseudo: true,
		fields: []string{"@uri-path", "@uri-host", "@content-format"}, canonicalization: Simple, lifetime: 5 * time.Minute,
	},
	"websocket": {
		pseudo: []string{"@origin", "@protocol"}, onlyPseudo: true,
		fields: []string{"@origin", "@protocol"}, canonicalization: Strict, nonce: true, lifetime: 5 * time.Minute,
	},
}

func bindingOf(m Message) (binding, error) {
	b, ok := bindings[m.Binding]
	if !ok {
		return b, fmt.Errorf("the binding is %s, and must be http, smtp, mqtt5, coap or websocket", check.Quote(m.Binding))
	}
	return b, nil
}

// isFieldName takes printable ASCII, without the separators of h and of the field.
func isFieldName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' || r == ';' })
}

// checkSignable also refuses a name that stands twice, with which a short field could make a huge signing input.
func (b binding) checkSignable(names []string) error {
	const maxFields = 64
	if len(names) > maxFields {
		return fmt.Errorf("%d fields are signed; the limit is %d", len(names), maxFields)
	}
	for i, name := range names {
		lower := strings.ToLower(name)
		unknownPseudo := (b.onlyPseudo || strings.HasPrefix(name, "@")) && !slices.Contains(b.pseudo, lower)
		if !isFieldName(name) || unknownPseudo || slices.Contains(b.forbidden, lower) || strings.EqualFold(name, Header) {
			return fmt.Errorf("the field %s cannot be signed in this binding", check.Quote(name))
		}
		if slices.Contains(names[:i], name) {
			return fmt.Errorf("the field %s is signed twice", check.Quote(name))
		}
	}
	return nil
}

func (c Canonicalization) value(text string) string {
	if c == Simple || isSingleSpaced(text) {
		return text
	}
	return strings.Join(strings.FieldsFunc(text, check.IsSpace), " ")
}

// isSingleSpaced reports whether the only white space, and the only control characters, are single spaces between words.
func isSingleSpaced(text string) bool {
	for i, b := range []byte(text) {
		if b <= ' ' && (b != ' ' || i == 0 || i == len(text)-1 || text[i-1] == ' ') {
			return false
		}
	}
	return true
}

func (c Canonicalization) body(body []byte) []byte {
	if c != Relaxed {
		return body
	}
	out, end := make([]byte, 0, len(body)+2), 0
	for line := range bytes.Lines(body) {
		// A CR that ends no line is text.
		if text, ended := bytes.CutSuffix(line, []byte("\n")); ended {
			line = bytes.TrimSuffix(text, []byte("\r"))
		}
		if out = append(append(out, line...), "\r\n"...); len(line) > 0 {
			end = len(out)
		}
	}
	return out[:end]
}

// signingInput follows UASI §7.3. The values of a repeated field are joined, so that adding one breaks the signature.
func (s *signature) signingInput(m Message) ([]byte, error) {
	input := make([]byte, 0, 512)
	for _, name := range s.fields {
		value := s.canonicalization.value(strings.Join(m.values(name), ", "))
		if strings.Contains(value, "\r\n") {
			return nil, fmt.Errorf("the field %s holds a line end, and could pass for two fields", check.Quote(name))
		}
		if s.canonicalization != Simple {
			name = strings.ToLower(name)
		}
		input = appendLine(input, name, value)
	}
	input = appendLine(input, "z", s.binding)
	if s.nonce != "" {
		input = appendLine(input, "n", s.nonce)
	}
	return append(appendLine(input, "bh", s.bodyHash), s.canonicalization.value(s.unsigned)...), nil
}

func appendLine(input []byte, name, value string) []byte {
	return append(append(append(append(input, name...), ": "...), value...), "\r\n"...)
}
