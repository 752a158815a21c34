// Package webbotauth signs and verifies HTTP requests by Web Bot Auth
// (draft-meunier-webbotauth-httpsig-protocol). A request names an origin in
// Signature-Agent, and the verifier finds its key in that origin's directory, over HTTPS.
package webbotauth

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// AgentHeader is the name of the field that holds the signer's origin.
const AgentHeader = "Signature-Agent"

const tag = "web-bot-auth"

// Signer signs for one origin.
type Signer struct {
	// Agent is the origin whose directory lists Key, such as https://bot.example.com.
	Agent string
	// Key is Ed25519.
	Key crypto.Signer
	// Dictionary writes Signature-Agent in the draft's present form. The default is the older string, which every large verifier takes.
	Dictionary bool
	// Fields names the headers to sign, beside the authority, the method and the path.
	Fields []string
	// Lifetime defaults to 5 minutes.
	Lifetime time.Duration
}

// Sign gives the headers that sign a request. The zero time means now. Add them beside any that the request has.
func (s Signer) Sign(r *http.Request, at time.Time) (http.Header, error) {
	if s.Key == nil || httpsig.AlgorithmOf(s.Key.Public()) != httpsig.Ed25519 {
		return nil, errors.New("a Web Bot Auth request is signed with an Ed25519 key")
	}
	agent, err := parseOrigin(s.Agent)
	if err != nil {
		return nil, err
	}
	public, err := records.FromCrypto(s.Key.Public())
	nonce, at := make([]byte, 64), cmp.Or(at, time.Now())
	rand.Read(nonce)
	sig := httpsig.Signature{
		Components: httpsig.Components("@authority", "@method", "@path"), KeyID: public.Thumbprint(), Algorithm: httpsig.Ed25519, Tag: tag,
		Created: at, Expires: at.Add(cmp.Or(s.Lifetime, check.Window)), Nonce: base64.StdEncoding.EncodeToString(nonce),
	}
	if err == nil {
		sig.Label, err = httpsig.FreeLabel(r.Header, "sig1")
	}
	if err != nil {
		return nil, err
	}
	added, covered := http.Header{AgentHeader: {`"` + agent.String() + `"`}}, httpsig.Component{Name: "signature-agent"}
	if earlier := r.Header.Get(AgentHeader); earlier != "" && (!s.Dictionary || earlier[0] == '"') {
		return nil, errors.New("the request has a Signature-Agent already, and only the dictionary form holds two")
	} else if s.Dictionary {
		added[AgentHeader][0], covered.Key = sig.Label+"="+added[AgentHeader][0], sig.Label
	}
	sig.Components = append(sig.Components, covered)
	for _, name := range s.Fields {
		if name = strings.ToLower(name); name != "host" && name != covered.Name && !sig.Covers(name) {
			sig.Components = append(sig.Components, httpsig.Component{Name: name})
		}
	}
	message := describe(r)
	sent := http.Header{}
	maps.Copy(sent, r.Header)
	message.Header, sent[AgentHeader] = sent, slices.Concat(r.Header[AgentHeader], added[AgentHeader])
	if err := sig.Sign(message, s.Key); err != nil {
		return nil, err
	}
	input, value, err := sig.Members()
	added.Set(httpsig.InputHeader, input)
	added.Set(httpsig.SignatureHeader, value)
	return added, err
}

// describe takes the scheme to be https, so that a proxy which ends TLS breaks no signature.
func describe(r *http.Request) httpsig.Message {
	method, target := check.RequestLine(r)
	host := cmp.Or(r.Host, r.URL.Host)
	if ascii, err := httpguts.PunycodeHostPort(host); err == nil {
		host = ascii
	}
	return httpsig.Message{Method: method, Scheme: "https", Authority: strings.TrimSuffix(strings.ToLower(host), ":443"), Target: target, Header: r.Header}
}

// parseOrigin gives an origin in its normal form, so that it has one spelling only.
func parseOrigin(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "https" || u.User != nil || u.RawQuery+u.Fragment != "" || u.Path != "" && u.Path != "/" || !check.IsName(u.Hostname()) {
		return nil, fmt.Errorf("the agent %s is not an origin such as https://bot.example.com", check.Quote(text))
	}
	port := strings.TrimLeft(u.Port(), "0")
	if u = (&url.URL{Scheme: "https", Host: strings.ToLower(u.Hostname())}); port != "" && port != "443" {
		u.Host += ":" + port
	}
	return u, nil
}
