package selectors

import (
	"net"
	"time"

	"github.com/keyzone/keyzone/records"
)

// protocol is all that sets one protocol's lifecycle apart from the others'.
type protocol struct {
	label    string
	place    Place
	defaults Spec
	// render gives the TXT value of a key, and read the key of a value.
	render func(Tags, Key) (string, error)
	read   func(string) (records.PublicKey, error)
	// marker gives the value that stands for a revoked key; without one, the record is deleted.
	marker func() (string, error)
	// drainingTTL, if not 0, caps the TTL of a draining key.
	drainingTTL uint32
	// vouches is true if a key that is replaced in place signs its successor.
	vouches bool
	// session is how long a verifier goes on honouring a key after it has last seen it, and caveat what else outlasts a revocation.
	session time.Duration
	caveat  string
}

// Place is where a protocol's keys are published.
type Place int

// The places.
const (
	// AtOwnName is a DNS name that holds the keys of one identity.
	AtOwnName Place = iota
	// AtDomain is the domain's own TXT RRset, which also holds the keys of other identities, and other people's values.
	AtDomain
	// InDirectory is the domain's Web Bot Auth directory, which is not in DNS.
	InDirectory
)

// PlaceOf gives where a protocol's keys are published.
func PlaceOf(protocol records.Protocol) Place { return protocols[protocol].place }

// Place is where the identity's keys are published.
func (s Spec) Place() Place { return PlaceOf(s.Protocol) }

// AfterRevocation gives how long a key can work once caches have forgotten it, and a sentence on what outlasts a revocation.
func AfterRevocation(protocol records.Protocol) (time.Duration, string) {
	return protocols[protocol].session, protocols[protocol].caveat
}

const markerTTL = 300

// InPlaceTTL bounds how long caches lag a key that changes under its name.
const InPlaceTTL = 60

var protocols = map[records.Protocol]protocol{
	records.ProtocolSAIP: {
		label:    "_saip",
		defaults: Spec{TTL: 300, Algorithm: records.Ed25519, Drain: time.Hour, Overlap: true},
		render:   renderSAIP,
		read: func(value string) (records.PublicKey, error) {
			record, err := records.ParseSAIP(value)
			return record.Key, err
		},
	},
	records.ProtocolUASI: {
		label:    "_uasi",
		defaults: Spec{TTL: 3600, Algorithm: records.Ed25519, Drain: 48 * time.Hour},
		render: func(tags Tags, key Key) (string, error) {
			return records.UASI{
				Key: key.PublicKey(), SignOnly: tags.SignOnly, Testing: tags.Testing,
				Hashes: tags.Hashes, Expires: key.Expires, Notes: tags.Notes,
			}.Render()
		},
		read: func(value string) (records.PublicKey, error) {
			record, err := records.ParseUASI(value)
			return record.Key, err
		},
		drainingTTL: 300,
	},
	records.ProtocolApertoID: {
		label:    "_apertoid",
		defaults: Spec{TTL: 3600, Algorithm: records.Ed25519, Drain: time.Hour},
		render: func(tags Tags, key Key) (string, error) {
			return records.ApertoID{
				URL: tags.URL, Include: tags.Include, Key: key.PublicKey(), Expires: key.Expires, Type: tags.Type, Prev: key.Prev,
			}.Render()
		},
		read: func(value string) (records.PublicKey, error) {
			record, err := records.ParseApertoID(value)
			return record.Key, err
		},
		marker:  records.ApertoID{Revoked: true}.Render,
		vouches: true,
	},
	records.ProtocolDKIM: {
		label: "_domainkey",
		// Mail servers retry for about five days.
		defaults: Spec{TTL: 3600, Algorithm: records.RS256, Drain: 7 * 24 * time.Hour},
		render: func(tags Tags, key Key) (string, error) {
			return records.DKIM{
				Key: key.PublicKey(), Hashes: tags.Hashes, Services: tags.Services,
				Strict: tags.Strict, Testing: tags.Testing, Notes: tags.Notes,
				ShortKey: true, // only an adopted key can be one
			}.Render()
		},
		read: func(value string) (records.PublicKey, error) {
			record, err := records.ParseDKIM(value)
			return record.Key, err
		},
		marker: records.DKIM{Revoked: true}.Render,
	},
	records.ProtocolMCP: {
		label: "_mcp", place: AtDomain,
		defaults: Spec{TTL: 300, Algorithm: records.Ed25519, Drain: time.Hour, Overlap: true},
		render:   func(_ Tags, key Key) (string, error) { return records.MCP{Key: key.PublicKey()}.Render() },
		read: func(value string) (records.PublicKey, error) {
			record, err := records.ParseMCP(value)
			return record.Key, err
		},
		session: 5 * time.Minute,
		caveat:  "a login at the MCP registry lasts 5 minutes, which the bound includes",
	},
	records.ProtocolWebBotAuth: {
		label: "_webbotauth", place: InDirectory,
		// The TTL is the directory's max-age.
		defaults: Spec{TTL: 3600, Algorithm: records.Ed25519, Drain: time.Hour, Overlap: true},
		render:   func(_ Tags, key Key) (string, error) { return records.JWK{Key: key.PublicKey()}.Render() },
		read: func(value string) (records.PublicKey, error) {
			jwk, err := records.ParseJWK(value)
			return jwk.Key, err
		},
		caveat: "max-age bounds only the verifiers that obey it: the large ones do not say how often they fetch a directory, and any verifier keeps its keys while a fetch fails",
	},
}

func renderSAIP(tags Tags, key Key) (value string, err error) {
	record := records.SAIP{
		Key: key.PublicKey(), SPKI: tags.SPKI, RE: tags.RE, ASNs: tags.ASNs, IPs: tags.IPs, Expires: key.Expires, ALOI: tags.ALOI, SecretTag: key.SecretTag,
	}
	// Old and new stand side by side, and exp tells a verifier which one is leaving.
	if end := key.DrainEnd().Add(time.Second).Truncate(time.Second); key.State == Draining && (key.Expires.IsZero() || end.Before(key.Expires)) {
		record.Expires = end
	}
	switch tags.MAC {
	case "":
	case VirtualMAC:
		record.MAC = records.VirtualMAC(record.Key)
	default:
		if record.MAC, err = net.ParseMAC(tags.MAC); err != nil {
			return "", err
		}
	}
	return record.Render()
}
