package records

import (
	"slices"
	"strconv"
	"strings"
)

// UASIPolicy is the record at _uasi-policy.<domain> or _uasi-policy._<binding>.<domain>.
// An empty field leaves its tag out.
type UASIPolicy struct {
	Mode          string   // p: none, report or enforce
	SubdomainMode string   // sp
	Percent       *int     // pct, 0 to 100; nil means 100
	RUA           string   // rua, a mailto: or https: URI
	RUF           string   // ruf
	Bindings      []string // b; none means all
	ReportLevel   string   // rl: d, s or f
	MinTrust      string   // mt: dnssec, https (the default) or any
	Alignment     string   // da: relaxed or strict

	// Warnings holds what ParseUASIPolicy accepted but a publisher should not write.
	Warnings Problems
}

var (
	uasiPolicyFormat = format{
		protocol: ProtocolUASI, version: "UASI1", folding: true,
		known: []string{"v", "p", "sp", "pct", "rua", "ruf", "b", "rl", "mt", "da"}, required: []string{"p"},
	}
	uasiModes = []string{"none", "report", "enforce"}
)

// UASIBindings lists the registered protocol bindings (UASI §13.6).
func UASIBindings() []string { return []string{"smtp", "http", "mqtt5", "coap", "websocket"} }

// ParseUASIPolicy reads a policy record.
func ParseUASIPolicy(text string) (UASIPolicy, error) {
	var policy UASIPolicy
	r := tagReader{format: &uasiPolicyFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "p":
			policy.Mode = r.problems.oneOf(name, value, uasiModes...)
		case "sp":
			policy.SubdomainMode = r.problems.oneOf(name, value, uasiModes...)
		case "pct":
			if number, err := strconv.ParseUint(value, 10, 8); err != nil || number > 100 {
				r.problems.badValue(name, value, "a whole number from 0 to 100")
			} else {
				policy.Percent = new(int(number))
			}
		case "rua":
			policy.RUA = r.problems.reportURIs(name, value)
		case "ruf":
			policy.RUF = r.problems.reportURIs(name, value)
		case "b":
			policy.Bindings = splitList(value, ":")
			for _, binding := range policy.Bindings {
				r.warnings.oneOf(name, binding, UASIBindings()...)
			}
		case "rl":
			policy.ReportLevel = r.problems.oneOf(name, value, "d", "s", "f")
		case "mt":
			policy.MinTrust = r.problems.oneOf(name, value, "dnssec", "https", "any")
		case "da":
			policy.Alignment = r.problems.oneOf(name, value, "relaxed", "strict")
		}
	}
	policy.Warnings = r.warnings
	return policy, r.problems.err()
}

func (p *Problems) reportURIs(tag, value string) string {
	if !isHTTPS(value) && slices.ContainsFunc(splitList(value, ","), func(uri string) bool { return !isMailto(uri) && !isHTTPS(uri) }) {
		p.badValue(tag, value, "a mailto: or https: URI")
	}
	return value
}

// Render validates the policy and gives its TXT value. It lets the binding
// "mqtt" pass, since the draft's own example has it.
func (p UASIPolicy) Render() (string, error) {
	w := newTagWriter(&uasiPolicyFormat)
	w.tag("p", p.Mode)
	w.tag("sp", p.SubdomainMode)
	if p.Percent != nil {
		w.tag("pct", strconv.Itoa(*p.Percent))
	}
	w.tag("rua", p.RUA)
	w.tag("ruf", p.RUF)
	for _, binding := range p.Bindings {
		if binding != "mqtt" {
			w.problems.oneOf("b", binding, UASIBindings()...)
		}
	}
	w.tag("b", strings.Join(p.Bindings, ":"))
	w.tag("rl", p.ReportLevel)
	w.tag("mt", p.MinTrust)
	w.tag("da", p.Alignment)
	_, err := ParseUASIPolicy(string(w.text))
	return w.finishChecked(err)
}
