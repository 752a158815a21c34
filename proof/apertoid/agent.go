package apertoid

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
)

// findAgent follows include to the record that describes the agent. The limit on hops ends a loop too.
func (c *verification) findAgent(ctx context.Context) bool {
	const maxIncludes = 2
	name := c.header.record()
	for hop := 0; ; hop++ {
		if !c.readAgent(ctx, name, hop > 0) {
			return false
		}
		if c.agent.Include == "" {
			return c.OK("key", "found at ", name, " (", string(c.Verdict.Security), ")")
		}
		if hop == maxIncludes {
			return c.Fail("include", proof.TempError, proof.CauseRecordInvalid, "the includes loop, or there are more than two")
		}
		c.OK("include", name, " includes ", c.agent.Include.Bare())
		name = c.agent.Include.Bare()
	}
}

func (c *verification) readAgent(ctx context.Context, name string, included bool) bool {
	answer, ok := c.KeyRecords(ctx, name, version)
	if !ok {
		return false
	}
	var err error
	for _, value := range answer.Values {
		if c.agent, err = c.verifier.parse(value); c.agent.Revoked {
			c.verifier.known.Remove(c.header.record()) // a revoked key vouches for no successor
			return c.Fail("key", Revoked, proof.CauseKeyRevoked, name+" has status=revoked")
		}
	}
	switch {
	case len(answer.Values) == 0 && included:
		return c.Fail("include", proof.TempError, proof.CauseNoKey, name+" is included, and holds no agent record")
	case len(answer.Values) == 0:
		return c.Fail("key", proof.PermError, proof.CauseNoKey, name+" holds no agent record")
	case len(answer.Values) > 1:
		return c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" holds more than one agent record")
	case err != nil:
		return c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" is malformed: "+err.Error())
	}
	// A key that is included answers to the registries of both domains.
	if c.NotRevoked(name, c.agent.Key, Revoked) && (!included || c.NotRevoked(c.header.record(), c.agent.Key, Revoked)) {
		return true
	}
	if c.Verdict.Result == Revoked {
		c.verifier.known.Remove(c.header.record())
	}
	return false
}

func (c *verification) checkAgent() bool {
	if expires := c.agent.Expires; !expires.IsZero() {
		if c.Now.After(expires) {
			return c.Fail("expiry", Expired, proof.CauseKeyExpired, "the record expired at "+check.Moment(expires))
		}
		c.OKAt("expiry", "the record is valid until ", expires)
	}
	if given := c.request.AgentURL; given != "" {
		if !sameURL(given, c.agent.URL) {
			return c.Fail("url", URLMismatch, proof.CauseRecordMismatch, fmt.Sprintf("the agent is at %s, and the record has %s", check.Quote(given), check.Quote(c.agent.URL)))
		}
		c.OK("url", "matches the record")
	}
	if c.agent.Key.IsZero() {
		return true
	}
	if len(c.request.AgentKey) > 0 && !bytes.Equal(c.request.AgentKey, c.agent.Key.Bytes) {
		return c.Fail("key", KeyMismatch, proof.CauseRecordMismatch, "the agent's key is not the one in the record")
	}
	return c.checkPrev()
}

// knownKey is an agent's key as last seen. It keeps the one before, which a slower cache may serve again.
type knownKey struct {
	current, former ed25519.PublicKey
	seen            time.Time
}

func (c *verification) checkPrev() bool {
	key := ed25519.PublicKey(c.agent.Key.Bytes)
	last, ok := c.verifier.known.Get(c.header.record())
	switch {
	case !ok || c.Now.Sub(last.seen) > c.verifier.options.KeyMemory:
		if last = (knownKey{current: key}); c.agent.Prev != nil {
			c.OK("prev", "not checked: no earlier key is known")
		}
	case key.Equal(last.current) || key.Equal(last.former):
	case c.agent.Prev != nil && !eddsa.Verify(last.current, key, c.agent.Prev):
		return c.Fail("prev", KeyMismatch, proof.CauseRecordMismatch, "the key has changed, and the earlier key did not sign the new one")
	case c.agent.Prev != nil:
		c.OK("prev", "the earlier key signed the new one")
		fallthrough
	default:
		last = knownKey{current: key, former: last.current}
	}
	last.seen = c.Now
	c.verifier.known.Add(c.header.record(), last)
	return true
}

// sameURL ignores the host's case, the default port, trailing slashes, the query and the fragment.
func sameURL(first, second string) bool {
	a, errA := url.Parse(first)
	b, errB := url.Parse(second)
	return errA == nil && errB == nil && a.Scheme == "https" && b.Scheme == "https" &&
		strings.EqualFold(a.Hostname(), b.Hostname()) && cmp.Or(a.Port(), "443") == cmp.Or(b.Port(), "443") &&
		strings.TrimRight(a.EscapedPath(), "/") == strings.TrimRight(b.EscapedPath(), "/")
}
