package records

import (
	"crypto/ed25519"
	"encoding/base64"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/zone"
)

// ApertoIDMaxLifetime is how far ahead an ApertoID record's exp may lie.
const ApertoIDMaxLifetime = 90 * 24 * time.Hour

// ApertoID is the agent record at <selector>._apertoid.<domain>. Unless it is
// revoked, it has exactly one of URL and Include. Render writes k when there is
// both a key and an expiry.
type ApertoID struct {
	URL     string    // url, https
	Include zone.Name // include, another agent record
	Key     PublicKey // pk, Ed25519
	Expires time.Time // exp
	Type    string    // type: ai, human or hybrid
	Prev    []byte    // prev, the old key's signature over Key.Bytes
	Revoked bool      // status=revoked

	// Warnings holds what ParseApertoID accepted but a publisher should not write.
	Warnings Problems
}

var (
	apertoidFormat = format{
		protocol: ProtocolApertoID, version: "APERTOID1", versionFirst: true, foldNames: true,
		known: []string{"v", "url", "include", "k", "pk", "exp", "type", "prev", "status"}, foreign: []string{"p", "rua"},
	}
	apertoidURL = lazy.Regexp(`^https://[\w.~:/?#\[\]@!$&'()*+,=%-]+$`)
	apertoidKey = keyEncoding{base64: base64.RawStdEncoding, description: "43 characters of standard base64 (+ and /), with no padding"}
)

// ParseApertoID reads an agent record.
func ParseApertoID(text string) (ApertoID, error) {
	var record ApertoID
	r := tagReader{format: &apertoidFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "url":
			if record.URL = value; !isHTTPS(value) || !apertoidURL().MatchString(value) {
				r.problems.badValue(name, value, "an https:// URL in ASCII, with spaces and other odd characters percent-encoded")
			}
		case "include":
			target, err := zone.ParseName(value)
			if owner, ok := Classify(target); err != nil || !ok || owner.Protocol != ProtocolApertoID || owner.Kind != KindKey || strings.Contains(value, " ") {
				r.problems.badValue(name, value, "the name of an agent record, <selector>._apertoid.<domain>")
			} else {
				record.Include = target
			}
		case "k":
			if value != string(Ed25519) {
				r.problems.add(CauseKeyAlgorithm, name, "k is "+show(value)+"; ApertoID takes only ed25519")
			}
		case "pk":
			record.Key = r.key(name, value, Ed25519, &apertoidKey)
		case "exp":
			record.Expires = r.problems.timestamp(name, value)
		case "type":
			record.Type = r.problems.oneOf(name, value, "ai", "human", "hybrid")
		case "prev":
			encoded, ok := strings.CutPrefix(value, "sig:")
			if signature, err := base64.RawStdEncoding.DecodeString(encoded); !ok || err != nil || len(signature) != ed25519.SignatureSize {
				r.problems.badValue(name, value, "sig: and 86 characters of standard base64, with no padding")
			} else {
				record.Prev = signature
			}
		case "status":
			record.Revoked = r.problems.oneOf(name, value, "revoked") == "revoked"
		}
	}
	if !record.Revoked {
		checkApertoIDTags(&r)
	}
	record.Warnings = r.warnings
	return record, r.problems.err()
}

func checkApertoIDTags(r *tagReader) {
	switch {
	case r.has("url") && r.has("include"):
		r.problems.add(CauseConflict, "include", "url and include exclude each other; keep one")
	case !r.has("url") && !r.has("include"):
		r.problems.add(CauseMissingTag, "url", "the record has neither url nor include; add one")
	}
	for _, pair := range [][2]string{{"k", "pk"}, {"k", "exp"}, {"prev", "pk"}} {
		if r.has(pair[0]) && !r.has(pair[1]) {
			r.problems.add(CauseMissingTag, pair[1], pair[0]+" needs "+pair[1]+"; add it")
		}
	}
}

// Render validates the record and gives its TXT value. A revoked record is the
// bare marker, whatever its other fields hold.
func (a ApertoID) Render() (string, error) {
	w := newTagWriter(&apertoidFormat)
	if a.Revoked {
		w.always("status", "revoked")
		return w.finish()
	}
	w.tag("url", a.URL)
	if a.Include != "" {
		w.tag("include", a.Include.Bare())
	}
	if !a.Key.IsZero() {
		if !a.Expires.IsZero() {
			w.always("k", string(Ed25519))
		}
		w.key("pk", a.Key, &apertoidKey, "", Ed25519)
	}
	w.timestamp("exp", a.Expires)
	w.tag("type", a.Type)
	if len(a.Prev) > 0 {
		w.always("prev", "sig:"+base64.RawStdEncoding.EncodeToString(a.Prev))
	}
	_, err := ParseApertoID(string(w.text))
	return w.finishChecked(err)
}
