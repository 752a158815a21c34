// Package uasi signs and verifies messages by draft-uasi-framework, and applies
// the sender's published policy. A signature is a UASI-Signature field, or as in
// revision -01 an RFC 9421 signature for HTTP and a DKIM signature for mail.
//
// It works on a Message, which is fields and a body. HTTP, Mail, MQTT, CoAP and
// WebSocket make one by the rules of each binding. The caller's own protocol
// library carries the message and its signature.
package uasi

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"io"
	"mime/quotedprintable"
	"net/http"
	"net/mail"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyzone/keyzone/proof/internal/check"
)

// Header is the name of the HTTP or mail field, and of the MQTT user property.
const Header = "UASI-Signature"

// Field is a header, a property or a pseudo-field such as @method.
type Field struct{ Name, Value string }

// Message is what a signature covers.
type Message struct {
	// Binding is http, smtp, mqtt5, coap or websocket.
	Binding string
	// Fields also holds the signatures, as fields named Header.
	Fields []Field
	// Body has no transfer encoding.
	Body []byte
	// BodyUnseen says that the message may have a body that the receiver did not get. Then nothing is proved.
	BodyUnseen bool
	// Domain is optional: whom the receiver takes the message to be from. Then
	// only that domain's signatures count, and its policy judges a message without one.
	Domain string
}

// HTTP describes a request, outgoing or incoming. The scheme of @target-uri is
// always https, so that a proxy which ends TLS does not break the signature.
func HTTP(r *http.Request, body []byte) Message {
	method, target := check.RequestLine(r)
	host := cmp.Or(r.Host, r.URL.Host)
	if ascii, err := httpguts.PunycodeHostPort(host); err == nil {
		host = ascii
	}
	authority := strings.TrimSuffix(strings.ToLower(host), ":443")
	fields := append(make([]Field, 0, 4+len(r.Header)),
		Field{"@method", method}, Field{"@target-uri", "https://" + authority + target}, Field{"@authority", authority}, Field{"host", host})
	for name, values := range r.Header {
		if !strings.EqualFold(name, "host") {
			fields = appendFields(fields, name, values)
		}
	}
	return Message{Binding: "http", Fields: fields, Body: body}
}

func appendFields(fields []Field, name string, values []string) []Field {
	for _, value := range values {
		fields = append(fields, Field{name, check.Trim(value)})
	}
	return fields
}

// Mail describes an RFC 5322 message. It unfolds the header, and undoes the body's transfer encoding.
func Mail(raw []byte) (Message, error) {
	parsed, err := mail.ReadMessage(bytes.NewReader(raw))
	if err != nil {
		return Message{}, fmt.Errorf("reading the mail: %w", err)
	}
	m := Message{Binding: "smtp"}
	for name, values := range parsed.Header {
		m.Fields = appendFields(m.Fields, name, values)
	}
	switch strings.ToLower(parsed.Header.Get("Content-Transfer-Encoding")) {
	case "base64":
		parsed.Body = base64.NewDecoder(base64.StdEncoding, parsed.Body)
	case "quoted-printable":
		parsed.Body = quotedprintable.NewReader(parsed.Body)
	}
	if m.Body, err = io.ReadAll(parsed.Body); err != nil {
		return Message{}, fmt.Errorf("decoding the mail's body: %w", err)
	}
	return m, nil
}

// Publish is an MQTT 5 PUBLISH packet.
type Publish struct {
	Topic                      string
	QoS                        byte
	Retain                     bool
	ContentType, ResponseTopic string
	CorrelationData            []byte
	UserProperties             []Field
	Payload                    []byte
}

// MQTT describes a PUBLISH packet.
func MQTT(p Publish) Message {
	retain := "0"
	if p.Retain {
		retain = "1"
	}
	fields := []Field{
		{"@topic", p.Topic}, {"@qos", strconv.Itoa(int(p.QoS))}, {"@retain", retain}, {"@content-type", p.ContentType},
		{"@response-topic", p.ResponseTopic}, {"@correlation-data", base64.StdEncoding.EncodeToString(p.CorrelationData)},
	}
	// A user property must not pose as a pseudo-field.
	properties := slices.DeleteFunc(slices.Clone(p.UserProperties), func(f Field) bool { return strings.HasPrefix(f.Name, "@") })
	return Message{Binding: "mqtt5", Fields: append(fields, properties...), Body: p.Payload}
}

// CoAP describes a request by its Uri-Host, Uri-Path and Content-Format options.
// A negative contentFormat means that the option is absent.
func CoAP(host string, path []string, contentFormat int, payload []byte) Message {
	segments := make([]string, len(path))
	for i, segment := range path {
		segments[i] = url.PathEscape(segment)
	}
	fields := []Field{{"@uri-host", host}, {"@uri-path", "/" + strings.Join(segments, "/")}}
	if contentFormat >= 0 {
		fields = append(fields, Field{"@content-format", strconv.Itoa(contentFormat)})
	}
	return Message{Binding: "coap", Fields: fields, Body: payload}
}

// values gives every field of a name. Only MQTT's names have case.
func (m Message) values(name string) (values []string) {
	for _, field := range m.Fields {
		if m.sameName(field.Name, name) {
			values = append(values, field.Value)
		}
	}
	return values
}

// first gives the first of the values that is not empty.
func (m Message) first(name string) string {
	for _, field := range m.Fields {
		if field.Value != "" && m.sameName(field.Name, name) {
			return field.Value
		}
	}
	return ""
}

func (m Message) sameName(field, name string) bool {
	return len(field) == len(name) && (field == name || (m.Binding != "mqtt5" || strings.HasPrefix(name, "@")) && strings.EqualFold(field, name))
}
