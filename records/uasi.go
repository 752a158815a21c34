package records

import (
	"encoding/base64"
	"slices"
	"time"
)

// UASI is the key record at <selector>._uasi.<domain>. The tags k and kdf follow from Key.
type UASI struct {
	Key      PublicKey // k and p
	SignOnly bool      // t=s
	Testing  bool      // t=y
	Hashes   []string  // h; none means sha256
	Expires  time.Time // x
	Notes    string    // n

	// Warnings holds what ParseUASI accepted but a publisher should not write.
	Warnings Problems
}

const uasiKDF = "hkdf-sha256"

var (
	uasiFormat = format{
		protocol: ProtocolUASI, version: "UASI1", folding: true,
		known: []string{"v", "k", "p", "t", "h", "x", "n", "kdf"}, required: []string{"k", "p"},
	}
	uasiKey        = keyEncoding{base64: base64.StdEncoding, description: "standard base64 (+ and /) with padding, of the raw key for ed25519", rsaBits: minRSABits}
	uasiAlgorithms = []Algorithm{Ed25519, ES256, RS256, KDFHMACSHA256}
)

// ParseUASI reads a key record.
func ParseUASI(text string) (UASI, error) {
	var record UASI
	var algorithm Algorithm
	var key string
	r := tagReader{format: &uasiFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "k":
			algorithm = Algorithm(value)
		case "p":
			key = dropSpace(value)
		case "t":
			record.SignOnly, record.Testing = r.flags(value)
		case "h":
			record.Hashes = splitList(value, ":")
		case "x":
			record.Expires = r.problems.timestamp(name, value)
		case "n":
			record.Notes = value
		case "kdf":
			r.problems.oneOf(name, value, uasiKDF)
		}
	}
	switch known := slices.Contains(uasiAlgorithms, algorithm); {
	case known && r.has("p"):
		record.Key = r.key("p", key, algorithm, &uasiKey)
	case !known && r.has("k"):
		r.problems.add(CauseKeyAlgorithm, "k", "k is "+show(string(algorithm))+"; write one of ed25519, es256, rs256, kdf-hmac-sha256")
	}
	if r.has("kdf") && r.has("k") && algorithm != KDFHMACSHA256 {
		r.problems.add(CauseConflict, "kdf", "kdf belongs only with k=kdf-hmac-sha256; remove it")
	}
	checkHashes(record.Hashes, &r.warnings)
	record.Warnings = r.warnings
	return record, r.problems.err()
}

// flags reads the t tag that UASI shares with DKIM.
func (r *tagReader) flags(value string) (s, y bool) {
	for _, flag := range splitList(value, ":") {
		s, y = s || flag == "s", y || flag == "y"
		if flag != "s" && flag != "y" {
			r.warnings.badValue("t", flag, "s, y or s:y")
		}
	}
	return s, y
}

func (w *tagWriter) flags(s, y bool) {
	switch {
	case s && y:
		w.always("t", "s:y")
	case s:
		w.always("t", "s")
	case y:
		w.always("t", "y")
	}
}

func checkHashes(hashes []string, problems *Problems) {
	if len(hashes) > 0 && !slices.Contains(hashes, "sha256") {
		problems.add(CauseValue, "h", "h leaves out sha256, the hash that signatures use; add it, or remove h")
	}
}

// Render validates the record and gives its TXT value.
func (u UASI) Render() (string, error) {
	w := newTagWriter(&uasiFormat)
	w.tag("k", string(u.Key.Algorithm))
	w.key("p", u.Key, &uasiKey, "", uasiAlgorithms...)
	if u.Key.Algorithm == KDFHMACSHA256 {
		w.always("kdf", uasiKDF)
	}
	w.flags(u.SignOnly, u.Testing)
	checkHashes(u.Hashes, &w.problems)
	w.list("h", u.Hashes)
	w.timestamp("x", u.Expires)
	w.tag("n", u.Notes)
	return w.finish()
}
