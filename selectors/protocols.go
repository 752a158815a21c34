package selectors

import (
	"net"
	"time"

	"github.com/keyzone/keyzone/records"
)

// protocol is all that sets one protocol's lifecycle apart from the others'.
type protocol struct {
	label    string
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
