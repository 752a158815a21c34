package records

// ApertoIDPolicy is the record at _apertoid.<domain>.
type ApertoIDPolicy struct {
	Mode string // p: reject, warn or none
	RUA  string // rua, a mailto: URI

	// Warnings holds what ParseApertoIDPolicy accepted but a publisher should not write.
	Warnings Problems
}

var apertoidPolicyFormat = format{
	protocol: ProtocolApertoID, version: "APERTOID1", versionFirst: true, foldNames: true,
	known: []string{"v", "p", "rua"}, required: []string{"p"},
	foreign: []string{"url", "include", "k", "pk", "exp", "type", "prev", "status"},
}

// ParseApertoIDPolicy reads a policy record.
func ParseApertoIDPolicy(text string) (ApertoIDPolicy, error) {
	var policy ApertoIDPolicy
	r := tagReader{format: &apertoidPolicyFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "p":
			policy.Mode = r.problems.oneOf(name, value, "reject", "warn", "none")
		case "rua":
			policy.RUA = value
			if !isMailto(value) {
				r.problems.badValue(name, value, "one mailto: URI, with no spaces")
			}
		}
	}
	policy.Warnings = r.warnings
	return policy, r.problems.err()
}

// Render validates the policy and gives its TXT value.
func (p ApertoIDPolicy) Render() (string, error) {
	w := newTagWriter(&apertoidPolicyFormat)
	w.tag("p", p.Mode)
	w.tag("rua", p.RUA)
	_, err := ParseApertoIDPolicy(string(w.text))
	return w.finishChecked(err)
}
