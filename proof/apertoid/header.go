// Package apertoid signs and verifies the ApertoID-Signature header
// (draft-ferro-httpbis-apertoid-sig) against the agent and policy records of
// draft-ferro-dnsop-apertoid.
//
// A signature covers the method, the target and the body. It does not cover the
// host, so send it only over TLS, and only to the host that it is meant for.
package apertoid

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
)

// Header is the name of the HTTP field.
const Header = "ApertoID-Signature"

// Request is what a signature covers.
type Request struct {
	Method string
	Target string // the path and query, as on the wire
	Body   []byte
	// BodyUnseen says that the request may have a body that the receiver did not get. Then nothing is proved.
	BodyUnseen bool

	// AgentURL and AgentKey are what the receiver knows of the agent from
	// elsewhere. Verify compares each with the record if it is set.
	AgentURL string
	AgentKey ed25519.PublicKey
}

func (r Request) checkMethod() error {
	if strings.EqualFold(r.Method, http.MethodConnect) {
		return errors.New("ApertoID does not apply to CONNECT, whose target is not a path")
	}
	return nil
}

// Signer signs as one agent.
type Signer struct {
	Domain, Selector string
	Key              crypto.Signer // Ed25519
}

// Sign gives the header's value. The zero time means now.
func (s Signer) Sign(request Request, at time.Time) (string, error) {
	h := header{domain: strings.ToLower(s.Domain), selector: strings.ToLower(s.Selector), timestamp: check.Unix(at), nonce: check.Nonce(8)}
	if err := cmp.Or(h.checkNames(), request.checkMethod()); err != nil {
		return "", err
	}
	if request.Method == "" || request.Target == "" || strings.ContainsAny(request.Method+request.Target, check.Space) {
		return "", errors.New("the request needs a method and a target, with no white space in them")
	}
	signature, err := check.SignEd25519(s.Key, h.signingInput(request))
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("d=%s; s=%s; t=%s; n=%s; sig=%s", h.domain, h.selector, h.timestamp, h.nonce, base64.RawStdEncoding.EncodeToString(signature)), nil
}

type header struct {
	domain, selector, timestamp, nonce string
	signed                             time.Time
	signature                          []byte
}

func parseHeader(field string) (header, error) {
	tags, err := check.ParseTags(field, true)
	if err == nil {
		err = tags.Require("d", "s", "t", "n", "sig")
	}
	if err != nil {
		return header{}, err
	}
	h := header{domain: strings.ToLower(tags["d"]), selector: strings.ToLower(tags["s"]), timestamp: tags["t"], nonce: tags["n"]}
	if h.signed, err = tags.Time("t"); err != nil {
		return header{}, err
	}
	if h.timestamp != check.Unix(h.signed) {
		return header{}, tags.Bad("t", "written with no leading zero")
	}
	if len(h.nonce) < 8 || len(h.nonce) > 32 || strings.Trim(h.nonce, "0123456789abcdef") != "" {
		return header{}, tags.Bad("n", "8 to 32 lower-case hex digits")
	}
	if h.signature, err = base64.RawStdEncoding.Strict().DecodeString(tags["sig"]); err != nil || len(h.signature) != ed25519.SignatureSize {
		return header{}, tags.Bad("sig", "86 characters of standard base64, with no padding")
	}
	return h, h.checkNames()
}

func (h header) checkNames() error {
	if !isLabel(h.selector) {
		return fmt.Errorf("the selector %s is not one label of letters, digits and hyphens", check.Quote(h.selector))
	}
	valid := check.IsName(h.record())
	for label := range strings.SplitSeq(h.domain, ".") {
		valid = valid && isLabel(strings.TrimPrefix(label, "_"))
	}
	if !valid {
		return fmt.Errorf("the domain %s is not a DNS name, or is too long", check.Quote(h.domain))
	}
	return nil
}

func isLabel(text string) bool {
	return len(text) <= 63 && check.IsWord(text, "-") && strings.Trim(text, "-") == text
}

func (h header) record() string { return h.selector + "._apertoid." + h.domain }

func (h header) signingInput(r Request) []byte {
	input, sum := make([]byte, 0, 256), sha256.Sum256(r.Body)
	for _, line := range [...]string{h.domain, h.selector, h.timestamp, h.nonce, strings.ToUpper(r.Method), r.Target} {
		input = append(append(input, line...), '\n')
	}
	return append(hex.AppendEncode(input, sum[:]), '\n')
}
