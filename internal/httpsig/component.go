package httpsig

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/dunglas/httpsfv"
	"golang.org/x/net/http/httpguts"
)

// ErrAbsent is wrapped in the error for a covered component that the message does not have.
var ErrAbsent = errors.New("is not in the message")

// Header gives the lines of a field, whatever the case of its name. An http.Header is one.
type Header interface{ Values(name string) []string }

// Message is a request, or with a Status a response.
type Message struct {
	Method, Scheme string
	// Authority has a lower-case host, and no default port.
	Authority string
	// Target is the path and the query, as on the wire.
	Target string
	Header Header

	Status int
	// Request is what a response answers.
	Request *Message
}

// Component names one part of a message (RFC 9421 §2).
type Component struct {
	// Name is a field's name in lower case, or a derived component such as @method.
	Name string
	// Key picks one member of a dictionary field, or the parameter for @query-param.
	Key string
	// Request takes a response's component from its request.
	Request bool

	strict, binary bool
	received       string // the identifier with its parameters in the sender's order
}

// Components gives components with no parameters.
func Components(names ...string) []Component {
	components := make([]Component, len(names))
	for i, name := range names {
		components[i].Name = name
	}
	return components
}

func (c Component) keyParameter() string {
	if c.Name == "@query-param" {
		return "name"
	}
	return "key"
}

func readComponent(item httpsfv.Item) (c Component, err error) {
	if c.Name, _ = item.Value.(string); !httpguts.ValidHeaderFieldName(strings.TrimPrefix(c.Name, "@")) || c.Name != strings.ToLower(c.Name) {
		return c, fmt.Errorf("the component %.80q is not a quoted name in lower case", c.Name)
	}
	field := c.Name[0] != '@'
	for _, name := range item.Params.Names() {
		value, _ := item.Params.Get(name)
		flag, _ := value.(bool)
		text, _ := value.(string)
		switch {
		case name == "req" && flag:
			c.Request = true
		case name == "sf" && flag && field:
			c.strict = true
		case name == "bs" && flag && field:
			c.binary = true
		case name == c.keyParameter() && text != "" && (field || name == "name"):
			c.Key = text
		default:
			return c, fmt.Errorf("the parameter %.40s of the component %.80q is wrong or not supported", name, c.Name)
		}
	}
	if c.binary && (c.strict || c.Key != "") {
		return c, fmt.Errorf("the component %.80q has bs beside sf or key", c.Name)
	}
	if len(item.Params.Names()) > 0 {
		c.received, err = httpsfv.Marshal(item)
	}
	return c, err
}

func (c Component) item() httpsfv.Item {
	item := httpsfv.NewItem(c.Name)
	for i, set := range []bool{c.strict, c.binary, c.Request} {
		if set {
			item.Params.Add([]string{"sf", "bs", "req"}[i], true)
		}
	}
	if c.Key != "" {
		item.Params.Add(c.keyParameter(), c.Key)
	}
	return item
}

func (c Component) identifier() string {
	switch {
	case c.received != "":
		return c.received
	case c == Component{Name: c.Name}:
		return `"` + c.Name + `"`
	}
	text, _ := httpsfv.Marshal(c.item()) // describe has reported any error
	return text
}

// value's error completes a sentence that starts with the component.
func (c Component) value(m Message) (value string, err error) {
	if c.Request {
		if m.Request == nil {
			return "", errors.New("is of a request, and the message answers none")
		}
		m = *m.Request
	}
	if strings.HasPrefix(c.Name, "@") {
		value, err = c.derived(m)
	} else {
		value, err = c.field(m.Header.Values(c.Name))
	}
	// A line end would let one component pass for two.
	if strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r > '~' }) {
		return "", errors.New("holds more than printable ASCII")
	}
	return value, err
}

func (c Component) derived(m Message) (string, error) {
	if (c.Name == "@status") != (m.Status != 0) {
		return "", errors.New("does not belong to this kind of message")
	}
	path, query, _ := strings.Cut(m.Target, "?")
	switch c.Name {
	case "@status":
		return strconv.Itoa(m.Status), nil
	case "@method":
		return m.Method, nil
	case "@scheme":
		return m.Scheme, nil
	case "@authority":
		return m.Authority, nil
	case "@target-uri":
		return m.Scheme + "://" + m.Authority + m.Target, nil
	case "@request-target":
		return m.Target, nil
	case "@path":
		return cmp.Or(path, "/"), nil
	case "@query":
		return "?" + query, nil
	case "@query-param":
		return queryParameter(query, c.Key)
	}
	return "", errors.New("is unknown")
}

// queryParameter follows RFC 9421 §2.2.8.
func queryParameter(query, name string) (string, error) {
	var found []string
	for pair := range strings.SplitSeq(query, "&") {
		if key, value, _ := strings.Cut(pair, "="); name != "" && reencode(key) == name {
			found = append(found, reencode(value))
		}
	}
	switch len(found) {
	case 0:
		return "", ErrAbsent
	case 1:
		return found[0], nil
	}
	return "", errors.New("stands more than once in the query")
}

func reencode(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		text = decoded
	}
	return strings.NewReplacer("+", "%20", "%2A", "*", "~", "%7E").Replace(url.QueryEscape(text))
}

// dictionaries holds the fields that sf can be used with, which needs a field's type to be known.
var dictionaries = []string{"content-digest", "repr-digest", "signature", "signature-input", "signature-agent", "accept-signature", "priority"}

// field follows RFC 9421 §2.1.
func (c Component) field(received []string) (string, error) {
	if len(received) == 0 {
		return "", ErrAbsent
	}
	lines := make([]string, len(received))
	for i, line := range received {
		if lines[i] = strings.Trim(line, " \t"); c.binary {
			lines[i] = ":" + base64.StdEncoding.EncodeToString([]byte(lines[i])) + ":"
		}
	}
	switch {
	case c.Key == "" && !c.strict:
		return strings.Join(lines, ", "), nil
	case c.Key == "" && !slices.Contains(dictionaries, c.Name):
		return "", errors.New("has sf, and the field's type is unknown")
	}
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil {
		return "", fmt.Errorf("is not a structured dictionary: %w", err)
	}
	if c.Key == "" {
		return httpsfv.Marshal(dictionary)
	}
	member, ok := dictionary.Get(c.Key)
	if !ok {
		return "", ErrAbsent
	}
	return httpsfv.Marshal(httpsfv.List{member})
}
