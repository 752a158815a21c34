// Package httpsig reads, makes and checks HTTP Message Signatures (RFC 9421),
// and the Content-Digest (RFC 9530) through which they cover a body.
//
// It knows no profile. The caller finds the key, and decides which components,
// times and algorithms a signature must have.
package httpsig

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/keyzone/keyzone/internal/times"
)

// The names of the fields.
const (
	InputHeader     = "Signature-Input"
	SignatureHeader = "Signature"
	DigestHeader    = "Content-Digest"
)

const maxComponents = 64

// Signature is one member of Signature-Input, with its value from Signature. A parameter that is zero is absent.
type Signature struct {
	Label                        string
	Components                   []Component
	KeyID, Algorithm, Nonce, Tag string
	Created, Expires             time.Time
	Value                        []byte
	// Malformed is why Parse could not read all of the member. It keeps the parameters that it could read.
	Malformed error

	input string // the member, serialised
}

// Parse gives a message's signatures with a tag, in order. Members with another tag are not read.
func Parse(header Header, tag string) ([]Signature, error) {
	inputs, err := httpsfv.UnmarshalDictionary(header.Values(InputHeader))
	if err != nil {
		return nil, fmt.Errorf("%s is not a structured dictionary: %w", InputHeader, err)
	}
	values, valuesErr := httpsfv.UnmarshalDictionary(header.Values(SignatureHeader))
	var found []Signature
	for _, label := range inputs.Names() {
		member, _ := inputs.Get(label)
		list, ok := member.(httpsfv.InnerList)
		if !ok {
			continue
		}
		s := Signature{Label: label}
		if s.Malformed = s.readParameters(list.Params); s.Tag != tag {
			continue
		}
		if valuesErr != nil {
			s.Malformed = fmt.Errorf("%s is not a structured dictionary: %w", SignatureHeader, valuesErr)
		}
		if s.Malformed == nil {
			s.Malformed = s.read(list, values)
		}
		found = append(found, s)
	}
	return found, nil
}

func (s *Signature) readParameters(params *httpsfv.Params) (err error) {
	for _, name := range params.Names() {
		value, _ := params.Get(name)
		text, isText := value.(string)
		number, isNumber := value.(int64)
		switch name {
		case "created", "expires":
			if !isNumber || number < 0 || number >= 1<<times.UnixBits {
				err = fmt.Errorf("the parameter %s is not a Unix time in seconds", name)
			} else if name == "created" {
				s.Created = time.Unix(number, 0)
			} else {
				s.Expires = time.Unix(number, 0)
			}
			continue
		case "keyid":
			s.KeyID = text
		case "alg":
			s.Algorithm = text
		case "nonce":
			s.Nonce = text
		case "tag":
			s.Tag = text
		default:
			continue
		}
		if !isText {
			err = fmt.Errorf("the parameter %s is not a quoted string", name)
		}
	}
	return err
}

func (s *Signature) read(list httpsfv.InnerList, values *httpsfv.Dictionary) (err error) {
	if len(list.Items) > maxComponents {
		return fmt.Errorf("%d components are covered; the limit is %d", len(list.Items), maxComponents)
	}
	s.Components = make([]Component, len(list.Items))
	for i, item := range list.Items {
		if s.Components[i], err = readComponent(item); err != nil {
			return err
		}
	}
	if s.Value = bytesAt(values, s.Label); len(s.Value) == 0 {
		return fmt.Errorf("%s has no byte sequence labelled %.40s", SignatureHeader, s.Label)
	}
	s.input, err = httpsfv.Marshal(list)
	return err
}

func bytesAt(dictionary *httpsfv.Dictionary, key string) []byte {
	member, _ := dictionary.Get(key)
	item, _ := member.(httpsfv.Item)
	value, _ := item.Value.([]byte)
	return value
}

// Covers reports whether all of a component of the message itself is signed.
func (s *Signature) Covers(name string) bool {
	return slices.ContainsFunc(s.Components, func(c Component) bool { return c.Name == name && !c.Request && c.Key == "" })
}

// Base gives the bytes that are signed (RFC 9421 §2.5).
func (s *Signature) Base(m Message) ([]byte, error) {
	if s.input == "" {
		return nil, errors.New("the signature is malformed, or is not made yet")
	}
	base := make([]byte, 0, 512)
	seen := make([]Component, 0, 8)
	for _, c := range s.Components {
		identifier := c.identifier()
		if c.received = ""; slices.Contains(seen, c) {
			return nil, fmt.Errorf("the component %.80s is covered twice", identifier)
		}
		seen = append(seen, c)
		value, err := c.value(m)
		if err != nil {
			return nil, fmt.Errorf("the component %.80s %w", identifier, err)
		}
		base = append(append(append(append(base, identifier...), ": "...), value...), '\n')
	}
	return append(append(base, `"@signature-params": `...), s.input...), nil
}

// Describe serialises the components and the parameters.
func (s *Signature) Describe() (err error) {
	list := httpsfv.InnerList{Params: httpsfv.NewParams()}
	for i := range s.Components {
		s.Components[i].received = ""
		list.Items = append(list.Items, s.Components[i].item())
	}
	if !s.Created.IsZero() {
		list.Params.Add("created", s.Created.Unix())
	}
	if !s.Expires.IsZero() {
		list.Params.Add("expires", s.Expires.Unix())
	}
	for _, p := range [][2]string{{"keyid", s.KeyID}, {"alg", s.Algorithm}, {"nonce", s.Nonce}, {"tag", s.Tag}} {
		if p[1] != "" {
			list.Params.Add(p[0], p[1])
		}
	}
	s.input, err = httpsfv.Marshal(list)
	return err
}

// Members gives what a signature that has been made adds to Signature-Input and to Signature.
func (s *Signature) Members() (input, signature string, err error) {
	values := httpsfv.NewDictionary()
	values.Add(s.Label, httpsfv.NewItem(s.Value))
	signature, err = httpsfv.Marshal(values)
	return s.Label + "=" + s.input, signature, err
}

// FreeLabel gives label, with a number after it if another signature of the message has it.
func FreeLabel(header Header, label string) (string, error) {
	inputs, err := httpsfv.UnmarshalDictionary(header.Values(InputHeader))
	if err != nil {
		return "", fmt.Errorf("the message's %s is not a structured dictionary: %w", InputHeader, err)
	}
	free := label
	for n := 2; slices.Contains(inputs.Names(), free); n++ {
		free = fmt.Sprint(label, n)
	}
	return free, nil
}
