// Package httpproof signs HTTP requests with a key that keyzone publishes, and
// verifies them, in SAIP, UASI, ApertoID and Web Bot Auth.
//
// A client wraps its transport in a Transport, which takes the key from a
// delivery folder and follows each rotation. A server wraps its handler in
// Verifier.Middleware, and asks Identity who sent a request.
package httpproof

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/proof/apertoid"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/proof/webbotauth"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Key is a published key with its private half.
type Key struct {
	// Record is the name that publishes the key. It decides the protocol.
	// For Web Bot Auth, it is <name>._webbotauth.<domain>.
	Record string
	// Value is the TXT value there. It is needed for a SAIP mac or letter of intent, and for a UASI salt.
	Value string
	// Signer may be in a token. A UASI kdf-hmac-sha256 key has a Secret instead, and a SAIP agent with RKDF has both.
	Signer crypto.Signer
	Secret []byte
	// Agent is the origin of a Web Bot Auth key's directory. The default is https:// and the domain of Record.
	Agent string
}

// SignOptions holds the signer's choices. The zero value works.
type SignOptions struct {
	// ID is the SAIP id. With the first label of the domain as the vendor, the
	// default is <vendor>.agent.<name> for an agent, and <vendor>.vendor for the vendor key.
	ID string
	// Fields names the headers that UASI and Web Bot Auth sign beside the method and the URL.
	Fields []string
	// Format is the form of a UASI or Web Bot Auth signature. The default is FormatField or FormatString.
	Format Format
	// As is a record that delegates to the key, by a CNAME or by ApertoID's include. The signature then names
	// that record. A bare domain stands for the key's own label there, and so follows a ring of labels.
	As string

	rolling *saip.RollingKey
}

// Format is a form in which a request is signed.
type Format string

// The formats of UASI, and those of Signature-Agent in Web Bot Auth.
const (
	FormatField   Format = "uasi-signature" // the field of revision -00
	FormatRFC9421 Format = "rfc9421"        // the profile of revision -01
	FormatBoth    Format = "both"

	FormatString     Format = "string"     // which every large verifier takes
	FormatDictionary Format = "dictionary" // that of the present draft
)

// Current makes a Key a KeySource that never changes.
func (k Key) Current() (Key, error) { return k, nil }

func (k Key) owner() (records.Owner, error) {
	name, err := zone.ParseName(k.Record)
	owner, ok := records.ClassifyIdentity(name)
	switch {
	case err != nil || !ok || owner.Kind != records.KindKey && owner.Kind != records.KindVendor:
		return owner, fmt.Errorf("%q is not the name of a key's record", k.Record)
	case owner.Protocol == records.ProtocolDKIM:
		return owner, fmt.Errorf("%s is a DKIM key, which signs mail and not requests", k.Record)
	case owner.Protocol == records.ProtocolMCP:
		return owner, fmt.Errorf("%s is an MCP key, which logs in at the registry and signs no requests", k.Record)
	}
	return owner, nil
}

// signingAs gives the record that a signature names.
func (k Key) signingAs(as string) (records.Owner, error) {
	own, err := k.owner()
	if err != nil || as == "" {
		return own, err
	}
	name, err := zone.ParseName(as)
	if err != nil || strings.Trim(name.Bare(), "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" || name == zone.Root {
		return own, fmt.Errorf("cannot sign as %q, which is neither a record's name nor a domain, in ASCII", as)
	}
	other, isRecord := records.Classify(name)
	switch {
	case !strings.Contains("."+name.Bare(), "._"):
		own.Domain = name
		return own, nil
	case !isRecord || other.Protocol != own.Protocol || other.Kind != records.KindKey && other.Kind != records.KindVendor:
		return own, fmt.Errorf("cannot sign as %s, which is not the name of a %s key", name.Bare(), own.Protocol.Title())
	}
	return other, nil
}

// Sign gives the headers that sign a request with this body. It neither changes the request nor reads from it.
// Give them to the request with Apply, and send it over TLS.
//
// Beside the signature stand the headers that it needs: a signed Content-Type in its normal form,
// Content-Digest for RFC 9421, and the User-Agent of a SAIP letter of intent if the request has none.
func (k Key) Sign(r *http.Request, body []byte, options SignOptions) (http.Header, error) {
	owner, err := k.signingAs(options.As)
	if err != nil {
		return nil, err
	}
	if owner.Protocol == records.ProtocolWebBotAuth {
		return k.signAsBot(owner, r, options)
	}
	if options.Format != "" && owner.Protocol != records.ProtocolUASI {
		return nil, fmt.Errorf("a format is for UASI or Web Bot Auth, and %s is %s", k.Record, owner.Protocol.Title())
	}
	header, domain := http.Header{}, owner.Domain.Bare()
	method, target := check.RequestLine(r)
	var name, value string
	switch owner.Protocol {
	case records.ProtocolApertoID:
		signer := apertoid.Signer{Domain: domain, Selector: owner.Label, Key: k.Signer}
		name = apertoid.Header
		value, err = signer.Sign(apertoid.Request{Method: method, Target: target, Body: body}, time.Now())
	case records.ProtocolUASI:
		header, err = k.signUASI(owner, r, body, options)
	default:
		signer := saip.Signer{Key: k.Signer, VendorKey: owner.Kind == records.KindVendor, Record: k.Value}
		if signer.ID, err = saipID(owner, options.ID); err != nil {
			return nil, err
		}
		if record, _ := records.ParseSAIP(k.Value); record.ALOI.UserAgent != "" && r.UserAgent() == "" {
			header.Set("User-Agent", record.ALOI.UserAgent)
		}
		request := saip.Request{Method: method, Target: target}
		if name = saip.Header; options.rolling != nil {
			value, err = signer.SignRolling(*options.rolling, request, "", time.Now())
		} else {
			value, err = signer.Sign(request, time.Now())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("signing as %s: %w", k.Record, err)
	}
	if name != "" {
		header.Set(name, value)
	}
	return header, nil
}

func (k Key) signAsBot(owner records.Owner, r *http.Request, options SignOptions) (http.Header, error) {
	if format := options.Format; format != "" && format != FormatString && format != FormatDictionary {
		return nil, fmt.Errorf("the format is %q, and for Web Bot Auth must be %s or %s", format, FormatString, FormatDictionary)
	}
	if options.As != "" {
		return nil, errors.New("a Web Bot Auth key is found in its own directory, and no name can delegate to it")
	}
	signer := webbotauth.Signer{Agent: cmp.Or(k.Agent, "https://"+owner.Domain.Bare()), Key: k.Signer, Dictionary: options.Format == FormatDictionary, Fields: options.Fields}
	return signer.Sign(r, time.Now())
}

// Apply gives a request the headers from Key.Sign. A UASI or Web Bot Auth signature goes beside any that are there, as a gateway's must.
func Apply(header, signed http.Header) {
	for name, values := range signed {
		if strings.EqualFold(name, uasi.Header) || name == httpsig.InputHeader || name == httpsig.SignatureHeader || name == webbotauth.AgentHeader {
			values = slices.Concat(header[name], values)
		}
		header[name] = values
	}
}

func saipID(owner records.Owner, chosen string) (string, error) {
	switch agent := owner.Kind == records.KindKey; {
	case agent && strings.Contains(owner.Label, "."):
		return "", fmt.Errorf("the SAIP agent %q has a dot in its name, so no id leads to its record", owner.Label)
	case agent && chosen == "":
		return owner.Domain.Label() + ".agent." + owner.Label, nil
	case agent && !strings.HasSuffix(chosen, "."+owner.Label):
		return "", fmt.Errorf("the id %q must end in .%s, by which a receiver finds the key", chosen, owner.Label)
	case chosen == "":
		return owner.Domain.Label() + ".vendor", nil
	}
	return chosen, nil
}
