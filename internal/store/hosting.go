package store

import "github.com/keyzone/keyzone/zone"

// Hosting is what keyzone has learned of a zone at its provider.
type Hosting struct {
	// Listed is true once the zone has been read whole.
	Listed bool `json:"listed,omitempty"`
	// ZoneID is the provider's own, kept so that a revocation need not search for it.
	ZoneID      string      `json:"zone_id,omitempty"`
	Signing     Signing     `json:"signing,omitempty"`
	Nameservers []zone.Name `json:"nameservers,omitempty"`
	DS          [][]byte    `json:"ds,omitempty"`
	// Rounding holds what the provider makes of each TTL.
	Rounding map[uint32]uint32 `json:"rounding,omitempty"`
	Warnings []string          `json:"warnings,omitempty"`
	// Compared is true once the zone has been compared with a state that went back in time.
	Compared bool `json:"compared,omitempty"`
	// Conflicts says where other people's records keep keyzone's from working, or the other way round.
	Conflicts []string `json:"conflicts,omitempty"`
	// Seen is a digest of what DNS showed of note when the zone was last listed. While that stays, a new listing would learn nothing.
	Seen string `json:"seen,omitempty"`
}

// Signing says whether a provider signs a zone. It is empty while that is not known.
type Signing string

// The two answers.
const (
	Signed   Signing = "signed"
	Unsigned Signing = "unsigned"
)

// SigningOf gives the answer that signed stands for.
func SigningOf(signed bool) Signing {
	if signed {
		return Signed
	}
	return Unsigned
}

// HostedZones gives the zones that are at a provider.
func (tx *Tx) HostedZones() ([]*Zone, error) {
	return tx.zones("WHERE hosted = 1 ORDER BY name")
}

// ServedZones gives the others.
func (tx *Tx) ServedZones() ([]*Zone, error) {
	return tx.zones("WHERE hosted = 0 ORDER BY name")
}

// HostedNS gives the nameservers of a provider's zone: those that are declared, or else its own.
func (z *Zone) HostedNS() zone.RRset {
	declared := z.Config
	if len(declared.Nameservers) == 0 {
		declared.Nameservers = z.Hosting.Nameservers
	}
	return declared.NSSet()
}
