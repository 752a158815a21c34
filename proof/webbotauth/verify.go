package webbotauth

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Fail is the result of a signature that is wrong, stale or used before.
const Fail proof.Result = "fail"

const (
	// MaxSignatures is how many of one request's signatures are checked. Each can cost a fetch.
	MaxSignatures = 4
	// maxAge bounds a signature's life, whatever its expires says, and with it how long its nonce is kept.
	maxAge = 24 * time.Hour
)

// Options holds the receiver's choices.
type Options struct {
	// Fetcher gets directories. proof.NewFetcher gives one that reaches no private address. With none, only Keys count.
	Fetcher proof.Fetcher
	// Keys are those that the receiver has from elsewhere, for a request with no Signature-Agent. They prove no domain.
	Keys []records.PublicKey
}

// Verifier checks requests. It is safe for concurrent use.
type Verifier struct {
	config  proof.Config
	options Options
	// parsed holds the keys of the latest directories, by the digest of their body.
	parsed *lru.Cache[[sha256.Size]byte, map[string]records.JWK]
}

// NewVerifier sends nothing.
func NewVerifier(config proof.Config, options Options) (*Verifier, error) {
	config, err := check.WithDefaults(config)
	parsed, _ := lru.New[[sha256.Size]byte, map[string]records.JWK](256) // it fails only for a size below 1
	return &Verifier{config, options, parsed}, err
}

// Signed reports whether a request claims a Web Bot Auth signature, and whether that may cover its body.
func Signed(header http.Header) (signed, withBody bool) {
	for _, input := range header[httpsig.InputHeader] {
		if strings.Contains(input, `tag="`+tag+`"`) {
			signed, withBody = true, withBody || strings.Contains(input, `"content-digest"`)
		}
	}
	return signed, withBody
}

// Request is an incoming request. Body is needed only if a signature covers it.
type Request struct {
	*http.Request
	Body []byte
	// BodyUnseen says that the request may have a body that the receiver did not get.
	BodyUnseen bool
}

// Verify gives a verdict on each Web Bot Auth signature of a request. Its Record is the URL of the directory.
func (v *Verifier) Verify(ctx context.Context, r Request) []proof.Verdict {
	signatures, err := httpsig.Parse(r.Header, tag)
	if size := len(strings.Join(r.Header[httpsig.InputHeader], "")); size > proof.MaxSignature || len(signatures) > MaxSignatures {
		err = fmt.Errorf("the limit is %d signatures, and %d bytes of %s", MaxSignatures, proof.MaxSignature, httpsig.InputHeader)
	}
	if err != nil {
		signatures = []httpsig.Signature{{Malformed: err}}
	}
	verdicts := make([]proof.Verdict, len(signatures))
	for i, sig := range signatures {
		verdicts[i].Protocol = records.ProtocolWebBotAuth
		c := &verification{Run: check.Start(v.config, &verdicts[i]), verifier: v, request: r, sig: sig}
		if c.readHeaders() && c.checkTime() && c.findKey(ctx) && c.checkSignature(ctx) {
			c.pass()
		}
		c.decide()
	}
	return verdicts
}

type verification struct {
	check.Run
	verifier *Verifier
	request  Request
	sig      httpsig.Signature
	// agent is nil for a request that names no directory.
	agent *url.URL
	key   records.PublicKey
}

func (c *verification) readHeaders() bool {
	err := c.sig.Malformed
	switch {
	case err != nil:
	case !c.sig.Covers("@authority") && !c.sig.Covers("@target-uri"):
		err = errors.New("the signature covers neither @authority nor @target-uri")
	case c.sig.Created.IsZero() || c.sig.Expires.IsZero() || c.sig.KeyID == "":
		err = errors.New("the signature lacks created, expires or keyid")
	default:
		c.agent, err = agentOf(c.request.Header, c.sig)
	}
	if err != nil {
		return c.Fail("header", proof.PermError, proof.CauseMalformed, err.Error())
	}
	if c.agent == nil {
		return c.OK("header", "names no directory")
	}
	c.Verdict.Domain, c.Verdict.Record = c.agent.Hostname(), c.agent.String()+records.DirectoryPath
	return c.OK("header", "claims to be ", c.agent.String())
}

// agentOf gives the origin that a signature covers, of several the one under its label. Other kinds of key set than a directory name no domain, and are passed over.
func agentOf(header http.Header, sig httpsig.Signature) (*url.URL, error) {
	var members []string
	whole := false
	for _, c := range sig.Components {
		if c.Name == "signature-agent" && c.Key == "" {
			whole = true
		} else if c.Name == "signature-agent" {
			members = append(members, c.Key)
		}
	}
	lines := header.Values(AgentHeader)
	if !whole && len(members) == 0 {
		return nil, nil
	}
	item, err := httpsfv.UnmarshalItem(lines)
	if len(lines) == 0 || !strings.HasPrefix(strings.TrimSpace(lines[0]), `"`) {
		var dictionary *httpsfv.Dictionary
		if dictionary, err = httpsfv.UnmarshalDictionary(lines); err == nil {
			if whole {
				members = dictionary.Names()
			}
			name := sig.Label
			if len(members) == 1 {
				name = members[0]
			}
			if member, _ := dictionary.Get(name); slices.Contains(members, name) {
				item, _ = member.(httpsfv.Item)
			} else {
				item = httpsfv.Item{}
			}
		}
	}
	text, isText := item.Value.(string)
	if err != nil || !isText {
		return nil, errors.New("the Signature-Agent that the signature covers is not one quoted URL")
	}
	if kind, typed := item.Params.Get("type"); typed && kind != httpsfv.Token("directory") {
		return nil, nil
	}
	return parseOrigin(text)
}

func (c *verification) checkTime() bool {
	switch end := c.validUntil(); {
	case c.sig.Created.After(c.Now.Add(check.Window)):
		return c.Fail("time", Fail, proof.CauseNotYetValid, "signed at "+check.Moment(c.sig.Created)+", which is in the future")
	case c.Now.After(end):
		return c.Fail("time", Fail, proof.CauseExpired, "the signature was good until "+check.Moment(end))
	}
	return c.OKAt("time", "signed at ", c.sig.Created)
}

func (c *verification) validUntil() time.Time {
	return slices.MinFunc([]time.Time{c.sig.Expires, c.sig.Created.Add(maxAge)}, time.Time.Compare)
}

func (c *verification) findKey(ctx context.Context) bool {
	if c.verifier.options.Fetcher == nil {
		c.agent = nil
	}
	if c.agent == nil {
		at := slices.IndexFunc(c.verifier.options.Keys, func(key records.PublicKey) bool { return key.Thumbprint() == c.sig.KeyID })
		if at < 0 {
			return c.Fail("key", proof.None, proof.CauseUnsigned, "the signature covers no Signature-Agent with a directory, so its key cannot be found")
		}
		c.key = c.verifier.options.Keys[at]
		return c.OK("key", "is one that the receiver has")
	}
	keys, ok := c.directory(ctx)
	if !ok {
		return false
	}
	switch key, listed := keys[c.sig.KeyID]; {
	case !listed:
		return c.Fail("key", proof.None, proof.CauseNoKey, c.Verdict.Record+" does not list the key "+check.Quote(c.sig.KeyID))
	case !key.Expires.IsZero() && c.Now.After(key.Expires) || key.NotBefore.After(c.Now.Add(check.Window)):
		return c.Fail("key", Fail, proof.CauseKeyExpired, "the key is outside its nbf and exp")
	default:
		c.key = key.Key
	}
	return c.OK("key", "found at "+c.Verdict.Record) && c.NotRevoked("_webbotauth."+c.Verdict.Domain, c.key, Fail)
}

// directory gives the agent's keys, by thumbprint. TLS vouches for them, so it needs none of the directory's own signatures.
func (c *verification) directory(ctx context.Context) (map[string]records.JWK, bool) {
	var document proof.Document
	err := check.Spend(ctx)
	if err == nil {
		document, err = c.verifier.options.Fetcher.Fetch(ctx, c.Verdict.Record)
	}
	mediaType, _, _ := mime.ParseMediaType(document.Header.Get("Content-Type"))
	switch {
	case errors.Is(err, fetch.ErrPrivate) || errors.Is(err, fetch.ErrTooLarge):
		return nil, c.Fail("directory", proof.PermError, proof.CauseNoKey, err.Error())
	case err != nil:
		return nil, c.Fail("directory", proof.TempError, check.LookupCause(err), err.Error())
	case document.Status >= http.StatusInternalServerError || document.Status == http.StatusTooManyRequests:
		return nil, c.Fail("directory", proof.TempError, proof.CauseNoKey, fmt.Sprintf("%s answers %d", c.Verdict.Record, document.Status))
	case document.Status != http.StatusOK:
		return nil, c.Fail("directory", proof.None, proof.CauseNoKey, fmt.Sprintf("%s answers %d", c.Verdict.Record, document.Status))
	case mediaType != records.DirectoryType:
		return nil, c.Fail("directory", proof.PermError, proof.CauseRecordInvalid, c.Verdict.Record+" has the media type "+check.Quote(mediaType))
	}
	c.Verdict.Trust = proof.HTTPSVerified
	sum := sha256.Sum256(document.Body)
	keys, known := c.verifier.parsed.Get(sum)
	if known {
		return keys, true
	}
	listed, err := records.ParseDirectory(document.Body)
	if keys = map[string]records.JWK{}; err != nil {
		return nil, c.Fail("directory", proof.PermError, proof.CauseRecordInvalid, err.Error())
	}
	for _, key := range listed {
		if len(key.Problems) == 0 {
			keys[key.Key.Thumbprint()] = key
		}
	}
	c.verifier.parsed.Add(sum, keys)
	return keys, true
}

var algorithms = map[records.Algorithm]string{records.Ed25519: httpsig.Ed25519, records.ES256: httpsig.ECDSAP256, records.RS256: httpsig.RSAPSS}

func (c *verification) checkSignature(ctx context.Context) bool {
	if want := algorithms[c.key.Algorithm]; c.sig.Algorithm != "" && c.sig.Algorithm != want {
		return c.Fail("signature", Fail, proof.CauseRecordMismatch, fmt.Sprintf("alg is %s, and the key is for %s", check.Quote(c.sig.Algorithm), want))
	}
	base, err := c.sig.Base(describe(c.request.Request))
	if err != nil {
		return c.Fail("signature", Fail, proof.CauseSignatureInvalid, err.Error())
	}
	if public, _ := c.key.Crypto(); !httpsig.VerifyBaseOrPSS(public, base, c.sig.Value) {
		return c.Fail("signature", Fail, proof.CauseSignatureInvalid, "it was made with another key, or for another request")
	}
	if c.OK("signature", "made with the key "+c.sig.KeyID); c.sig.Covers("content-digest") && !c.request.BodyUnseen {
		if err := httpsig.CheckDigest(c.request.Header, c.request.Body); err != nil {
			return c.Fail("body", Fail, proof.CauseBodyHashMismatch, err.Error())
		}
	}
	if c.sig.Nonce == "" {
		return c.OK("replay", "not checked: a signature with no nonce may be used until it expires")
	}
	nonce := sha256.Sum256([]byte(c.sig.Nonce))
	return c.Fresh(ctx, c.sig.KeyID, base64.RawURLEncoding.EncodeToString(nonce[:16]), c.validUntil(), Fail)
}

func (c *verification) pass() {
	if c.Pass(); c.sig.Covers("content-digest") {
		c.PassWithBody(c.request.BodyUnseen)
	}
	if c.agent == nil {
		c.Unprove("agent", proof.CauseTrustTooLow, "the request names no directory, so it proves no domain")
	} else if records.IsTestKey(c.sig.KeyID) {
		c.Unprove("key", proof.CauseTrustTooLow, "the key is a test key of RFC 9421, with which anyone can sign")
	} else if keeper, ok := c.verifier.options.Fetcher.(proof.Keeper); ok {
		keeper.Keep(c.Verdict.Record)
	}
}

// decide has no policy to go by, since the protocol has none.
func (c *verification) decide() {
	switch {
	case c.Verdict.Result == proof.Pass:
		c.Decide(proof.Accept, "the signature verifies")
	case c.Verdict.Cause == proof.CauseUnsigned:
		c.Decide(proof.Accept, "it counts as unsigned")
	case c.Verdict.Result == proof.TempError:
		c.Decide(proof.Defer, "it may verify later")
	default:
		c.Decide(proof.Reject, "the signature fails")
	}
}
