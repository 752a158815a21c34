package records

import (
	"encoding/base64"
	"fmt"
	"io"
	"mime/quotedprintable"
	"strings"
)

// DKIM is the key record at <selector>._domainkey.<domain> (RFC 6376 §3.6.1, RFC 8463).
type DKIM struct {
	Key      PublicKey // k and p; RS256 or Ed25519
	Revoked  bool      // an empty p
	Hashes   []string  // h; none means all
	Services []string  // s; none means all
	Strict   bool      // t=s: no subdomains in i=
	Testing  bool      // t=y
	Notes    string    // n, decoded from quoted-printable
	// ShortKey lets Render write an RSA key of 1024 bits or more, for one that is already in use.
	ShortKey bool

	// Warnings holds what ParseDKIM accepted but a publisher should not write,
	// such as an RSA key of 1024 bits.
	Warnings Problems
}

var (
	dkimFormat = format{
		protocol: ProtocolDKIM, version: "DKIM1", versionFirst: true, versionOptional: true, folding: true,
		known: []string{"v", "k", "p", "h", "s", "t", "n"}, required: []string{"p"},
	}
	dkimKey = keyEncoding{base64: base64.StdEncoding, description: uasiKey.description, pkcs1: true, rsaBits: minLegacyRSABits}
)

// ParseDKIM reads a key record.
func ParseDKIM(text string) (DKIM, error) {
	var record DKIM
	algorithm, key := RS256, ""
	r := tagReader{format: &dkimFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "k":
			if value == string(Ed25519) {
				algorithm = Ed25519
			} else if value != "rsa" {
				algorithm = ""
				r.problems.add(CauseKeyAlgorithm, name, "k is "+show(value)+"; write rsa or ed25519")
			}
		case "p":
			key, record.Revoked = dropSpace(value), value == ""
		case "h":
			record.Hashes = splitList(value, ":")
		case "s":
			record.Services = splitList(value, ":")
		case "t":
			record.Strict, record.Testing = r.flags(value)
		case "n":
			record.Notes = value
			if decoded, err := io.ReadAll(quotedprintable.NewReader(strings.NewReader(value))); err == nil {
				record.Notes = string(decoded)
			}
		}
	}
	if key != "" && algorithm != "" {
		// RFC 6376 §2.10 makes the padding optional.
		if !strings.HasSuffix(key, "=") {
			key += strings.Repeat("=", -len(key)&3)
		}
		record.Key = r.key("p", key, algorithm, &dkimKey)
	}
	if record.Key.Algorithm == RS256 {
		if fault := record.Key.check(minRSABits); fault != nil {
			r.warnings = append(r.warnings, fault.at("p"))
		}
	}
	checkHashes(record.Hashes, &r.warnings)
	record.Warnings = r.warnings
	return record, r.problems.err()
}

// Render validates the record and gives its TXT value. A revoked record is the
// bare marker, whatever its other fields hold.
func (d DKIM) Render() (string, error) {
	w := newTagWriter(&dkimFormat)
	if d.Revoked {
		w.always("p", "")
		return w.finish()
	}
	if d.Key.Algorithm == Ed25519 {
		w.always("k", string(Ed25519))
	} else {
		w.always("k", "rsa")
	}
	if d.ShortKey {
		w.rsaBits = minLegacyRSABits
	}
	w.key("p", d.Key, &dkimKey, "", RS256, Ed25519)
	checkHashes(d.Hashes, &w.problems)
	w.list("h", d.Hashes)
	w.list("s", d.Services)
	w.flags(d.Strict, d.Testing)
	if d.Notes != "" && w.writable("n", d.Notes) {
		w.always("n", "")
		for _, c := range []byte(d.Notes) {
			if c == '=' || c > '~' {
				w.text = fmt.Appendf(w.text, "=%02X", c)
			} else {
				w.text = append(w.text, c)
			}
		}
	}
	return w.finish()
}
