package uasi

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/proof/internal/check"
)

// WebSocket describes one message of a connection. The opening handshake is an HTTP request.
func WebSocket(origin, subprotocol string, payload []byte) Message {
	return Message{Binding: "websocket", Fields: []Field{{"@origin", origin}, {"@protocol", subprotocol}}, Body: payload}
}

// Frame puts a signature before a payload of any kind, as UASI -01 §9.5.2 does. Send it as a binary message.
func Frame(signature string, payload []byte) ([]byte, error) {
	if err := check.Size(signature); err != nil {
		return nil, err
	}
	return slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(signature))), []byte(signature), payload), nil
}

// Unframe reads what Frame writes. Take the payload from the message's Body, which is what Verify checks.
func Unframe(origin, subprotocol string, frame []byte) (Message, error) {
	const prefix = 2
	if len(frame) < prefix {
		return Message{}, errors.New("the WebSocket frame is shorter than its two bytes of length")
	}
	end := prefix + int(binary.BigEndian.Uint16(frame))
	if end > len(frame) {
		return Message{}, fmt.Errorf("the WebSocket frame has %d bytes, and its signature should end at %d", len(frame), end)
	}
	return withSignature(WebSocket(origin, subprotocol, frame[end:]), string(frame[prefix:end])), nil
}

// Wrap puts a JSON payload and its signature in the wrapper of UASI -00 §8.5, byte for byte.
func Wrap(signature string, payload []byte) ([]byte, error) {
	if !json.Valid(payload) {
		return nil, errors.New("the payload of a WebSocket wrapper must be JSON")
	}
	return slices.Concat(wrapperStart(signature), payload, []byte("}")), nil
}

func wrapperStart(signature string) []byte {
	quoted, _ := json.Marshal(signature) // a string always can be
	return fmt.Appendf(nil, `{"uasi_signature":%s,"payload":`, quoted)
}

// Unwrap reads a WebSocket wrapper. Take the payload from the message's Body, which is what Verify checks.
func Unwrap(origin, subprotocol string, frame []byte) (Message, error) {
	var wrapper struct {
		Signature string          `json:"uasi_signature"`
		Payload   json.RawMessage `json:"payload"`
	}
	if err := json.Unmarshal(frame, &wrapper); err != nil {
		return Message{}, fmt.Errorf("reading the WebSocket wrapper: %w", err)
	}
	// Wrap adds no white space, so in its layout any around the value is the payload's own.
	if rest, ok := bytes.CutPrefix(frame, wrapperStart(wrapper.Signature)); ok {
		if payload, ok := bytes.CutSuffix(rest, []byte("}")); ok && json.Valid(payload) {
			wrapper.Payload = payload
		}
	}
	return withSignature(WebSocket(origin, subprotocol, wrapper.Payload), wrapper.Signature), nil
}

func withSignature(m Message, signature string) Message {
	if signature != "" {
		m.Fields = append(m.Fields, Field{Header, signature})
	}
	return m
}
