// Package proof holds what the signature protocols share: the resolver
// that fetches keys, the cache that stops replays, and the verdict.
//
// The packages saip, uasi, apertoid and webbotauth sign and verify messages.
// Package httpproof puts all four behind an http.RoundTripper and a middleware,
// and is where most programs start.
//
// A verdict keeps three things apart. Its Result is what the protocol says of
// the signature, Proved is whether the sender's identity can be relied on, and
// Action is what policy says to do with the message. A lax policy accepts a
// forged message, so only Proved may grant anything.
package proof

import (
	"time"

	"github.com/keyzone/keyzone/records"
)

// MaxSignature is the length in bytes of the longest signature field that is read.
const MaxSignature = 8 << 10

// Config is what every verifier needs. The zero value works.
type Config struct {
	// Resolver defaults to a DNSResolver on the system's servers.
	Resolver Resolver
	// Replays defaults to a fail-open MemoryCache of a million nonces.
	Replays ReplayCache
	// RequireDNSSEC turns away a message whose key did not come in a secure answer.
	RequireDNSSEC bool
	// Revocations, if set, is asked about every key, whatever its protocol.
	Revocations Revocations
	// OmitSteps leaves a verdict's Steps empty, which saves a busy receiver the work of wording them.
	OmitSteps bool
	// Now defaults to time.Now.
	Now func() time.Time
}

// Result is a protocol's word for the outcome. Each protocol's package has more.
type Result string

// The results that all protocols have.
const (
	Pass      Result = "pass"
	None      Result = "none"      // no signature, or nothing published to check it against
	PermError Result = "permerror" // a malformed record or field
	TempError Result = "temperror" // DNS failed or was bogus, or the replay cache failed
)

// Action is what policy says to do with a message.
type Action string

// The actions, from the mildest to the strictest.
const (
	Accept   Action = "accept"
	Flag     Action = "flag"     // accept, and report
	Throttle Action = "throttle" // refuse: the sender is over its rate
	Defer    Action = "defer"    // refuse: a later try may work
	Reject   Action = "reject"
)

// Admits reports whether the message goes through.
func (a Action) Admits() bool { return a == Accept || a == Flag }

// Verdict is the outcome for one signature.
type Verdict struct {
	Protocol records.Protocol `json:"protocol"`
	Result   Result           `json:"result"`
	// Proved is true if the signature verified against a published key, and the
	// answer was as trustworthy as the domain and the receiver demand.
	Proved bool   `json:"proved"`
	Action Action `json:"action"`
	// BodyProved is true if a Proved signature covers all of the body. SAIP's never does.
	BodyProved bool `json:"body_proved,omitempty"`
	// Domain, and Record, the name of the key's record, are only claims unless Proved is true.
	Domain string `json:"domain,omitempty"`
	Record string `json:"record,omitempty"`
	// Security is that of the weakest answer on the way to the key.
	Security Security `json:"dnssec,omitempty"`
	// Trust is the tier of the place where the key was looked for. It is empty if none answered.
	Trust Trust `json:"trust_tier,omitempty"`
	// Cause and Reason say why the result is not Pass, or why a Pass is not Proved.
	Cause  Cause  `json:"cause,omitempty"`
	Reason string `json:"reason,omitempty"`
	Steps  []Step `json:"steps"`
}

// Step is one check on the way to a verdict. Text from the message or from DNS is quoted in Detail.
type Step struct {
	Check  string `json:"check"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"`
}
