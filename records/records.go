// Package records reads and writes the TXT values of SAIP, UASI, ApertoID, DKIM and
// the MCP registry, and the keys of Web Bot Auth. It does no I/O and has no clock.
//
// Each format has a type, a Parse function that reads whatever a conforming
// publisher may write, and a Render method that validates and writes one strict
// form. Both fail with [Problems], which lists every fault and its [Cause].
// A failed Parse still returns the tags that it could read.
//
// A value is the raw bytes of a TXT record, with its strings joined and nothing
// escaped. No message ever repeats key material.
package records

import (
	"fmt"
	"strings"
)

// Protocol names a family of records.
type Protocol string

// The protocols.
const (
	ProtocolSAIP       Protocol = "saip"
	ProtocolUASI       Protocol = "uasi"
	ProtocolApertoID   Protocol = "apertoid"
	ProtocolDKIM       Protocol = "dkim"
	ProtocolMCP        Protocol = "mcp"
	ProtocolWebBotAuth Protocol = "webbotauth"
)

// Title is the protocol's name as its specification writes it.
func (p Protocol) Title() string {
	switch p {
	case ProtocolApertoID:
		return "ApertoID"
	case ProtocolWebBotAuth:
		return "Web Bot Auth"
	}
	return strings.ToUpper(string(p))
}

// Cause is the kind of a Problem.
type Cause string

// The causes.
const (
	CauseSyntax       Cause = "syntax"        // not a list of tag=value
	CauseVersion      Cause = "version"       // v is missing, wrong or misplaced
	CauseRepeatedTag  Cause = "repeated-tag"  // a tag stands twice
	CauseMissingTag   Cause = "missing-tag"   // a required tag is absent
	CauseUnknownTag   Cause = "unknown-tag"   // a tag that verifiers ignore
	CauseValue        Cause = "value"         // a value that its tag does not take
	CauseConflict     Cause = "conflict"      // tags that exclude each other
	CauseKeyEncoding  Cause = "key-encoding"  // not the encoding that the protocol takes
	CauseKeyLength    Cause = "key-length"    // too few or too many bytes
	CauseKeyAlgorithm Cause = "key-algorithm" // a key of another algorithm
	CauseKeyInvalid   Cause = "key-invalid"   // the right size, but not a key
	CauseKeyWeak      Cause = "key-weak"      // a key whose signatures can be forged
	CausePrivateKey   Cause = "private-key"   // a private key where a public one belongs
)

// Problem is one fault in a record or a key.
type Problem struct {
	Cause   Cause
	Tag     string // empty when no one tag is at fault
	Message string
}

// Problems is the error of a record or a key that is at fault. Get at it with errors.As.
type Problems []Problem

func (p Problems) Error() string {
	messages := make([]string, len(p))
	for i, problem := range p {
		messages[i] = problem.Message
	}
	return strings.Join(messages, "; ")
}

// Has reports whether any of the problems has this cause.
func (p Problems) Has(cause Cause) bool {
	for _, problem := range p {
		if problem.Cause == cause {
			return true
		}
	}
	return false
}

func (p *Problems) add(cause Cause, tag, message string) {
	*p = append(*p, Problem{cause, tag, message})
}

func (p Problems) err() error {
	if len(p) == 0 {
		return nil
	}
	return p
}

// show quotes a value for a message, unless it could hold a secret.
func show(value string) string {
	const longestShown, shortestSecret = 120, 32
	run := 0
	for i := range len(value) {
		if run++; !isKeyChar(value[i]) {
			run = 0
		}
		if run >= shortestSecret || i >= longestShown {
			return fmt.Sprintf("(%d bytes, not shown)", len(value))
		}
	}
	return fmt.Sprintf("%q", value)
}
