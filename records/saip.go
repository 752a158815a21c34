package records

import (
	"crypto/sha256"
	"encoding/base64"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// SAIP is the record at _saip.<domain> (the vendor) or <instance>._saip.<domain> (an agent).
type SAIP struct {
	Key     PublicKey        // pk, Ed25519; a vendor may have none
	SPKI    bool             // pk is a DER SubjectPublicKeyInfo, not the raw key
	RE      string           // re, the host of a Registration Entity
	ASNs    []uint32         // asn
	IPs     []netip.Prefix   // ip
	Expires time.Time        // exp
	MAC     net.HardwareAddr // mac
	ALOI    ALOI
	// SecretTag is rkdf, keyzone's addition: the start of the agent's RKDF secret, in hex.
	SecretTag string

	// Warnings holds what ParseSAIP accepted but a publisher should not write.
	Warnings Problems
}

// ALOI is an Agent Letter of Intent: what the agent declares that it will do.
type ALOI struct {
	Intent    string    // aloi: crawl, backup, monitor, api, smtp, iot or sync
	Scope     string    // aloi-scope, glob patterns
	Rate      string    // aloi-rate, such as 10/sec
	Exclude   string    // aloi-exclude
	UserAgent string    // aloi-ua
	Expires   time.Time // aloi-expires
}

func (a *ALOI) hasDetails() bool {
	return a.Scope != "" || a.Rate != "" || a.Exclude != "" || a.UserAgent != "" || !a.Expires.IsZero()
}

var (
	saipFormat = format{
		protocol: ProtocolSAIP, version: "saip1", repeatable: "ip",
		known: []string{"v", "pk", "re", "asn", "ip", "exp", "mac", "rkdf", "aloi", "aloi-scope", "aloi-rate", "aloi-exclude", "aloi-ua", "aloi-expires"},
	}
	saipKey = keyEncoding{base64: base64.RawURLEncoding, description: "43 characters of base64url (- and _), with no padding", spki: true}

	aloiIntents = []string{"crawl", "backup", "monitor", "api", "smtp", "iot", "sync"}
)

// ParseSAIP reads a vendor or agent record.
func ParseSAIP(text string) (SAIP, error) {
	var record SAIP
	r := tagReader{format: &saipFormat}
	for name, value := range r.tags(text) {
		switch name {
		case "pk":
			bare := strings.TrimSuffix(value, "=")
			record.Key = r.key(name, bare, Ed25519, &saipKey)
			record.SPKI = !record.Key.IsZero() && len(bare) > 43
			if bare != value && !record.Key.IsZero() {
				r.warnings.add(CauseKeyEncoding, name, "pk has padding, which SAIP's own tools leave out; remove the =")
			}
		case "re":
			record.RE = value
		case "asn":
			record.ASNs = r.problems.asNumbers(name, value)
		case "ip":
			if prefix, err := netip.ParsePrefix(value); err != nil {
				r.problems.badValue(name, value, "one CIDR prefix in each ip tag, such as 192.0.2.0/24")
			} else {
				record.IPs = append(record.IPs, prefix)
			}
		case "exp":
			record.Expires = r.problems.timestamp(name, value)
		case "mac":
			if mac, err := net.ParseMAC(value); err != nil || len(mac) != 6 || strings.Count(value, ":") != 5 {
				r.problems.badValue(name, value, "six bytes as XX:XX:XX:XX:XX:XX")
			} else {
				record.MAC = mac
			}
		case "rkdf":
			record.SecretTag = value
		case "aloi":
			record.ALOI.Intent = value
		case "aloi-scope":
			record.ALOI.Scope = value
		case "aloi-rate":
			record.ALOI.Rate = value
		case "aloi-exclude":
			record.ALOI.Exclude = value
		case "aloi-ua":
			record.ALOI.UserAgent = value
		case "aloi-expires":
			record.ALOI.Expires = r.problems.timestamp(name, value)
		}
	}
	record.checkValues(&r.problems)
	record.Warnings = r.warnings
	return record, r.problems.err()
}

func (s *SAIP) checkValues(problems *Problems) {
	if s.RE != "" && !isHostName(s.RE) {
		problems.badValue("re", s.RE, "a host name, with no scheme or path")
	}
	if s.ALOI.Intent != "" {
		problems.oneOf("aloi", s.ALOI.Intent, aloiIntents...)
	} else if s.ALOI.hasDetails() {
		problems.add(CauseMissingTag, "aloi", "aloi- tags stand without an intent; add aloi, one of "+strings.Join(aloiIntents, ", "))
	}
	if s.ALOI.Rate != "" && !isRate(s.ALOI.Rate) {
		problems.badValue("aloi-rate", s.ALOI.Rate, "a number and a unit, such as 10/sec")
	}
}

// Render validates the record and gives its TXT value.
func (s SAIP) Render() (string, error) {
	w := newTagWriter(&saipFormat)
	s.checkValues(&w.problems)
	if !s.Key.IsZero() {
		header := ""
		if s.SPKI {
			header = ed25519Header
		}
		w.key("pk", s.Key, &saipKey, header, Ed25519)
	}
	w.tag("re", s.RE)
	asns := make([]string, len(s.ASNs))
	for i, asn := range s.ASNs {
		asns[i] = strconv.FormatUint(uint64(asn), 10)
	}
	w.tag("asn", strings.Join(asns, ","))
	for _, prefix := range s.IPs {
		if !prefix.IsValid() {
			w.problems.badValue("ip", prefix.String(), "a CIDR prefix, such as 192.0.2.0/24")
		}
		w.tag("ip", prefix.String())
	}
	w.timestamp("exp", s.Expires)
	if len(s.MAC) != 0 && len(s.MAC) != 6 {
		w.problems.badValue("mac", s.MAC.String(), "six bytes as XX:XX:XX:XX:XX:XX")
	}
	w.tag("mac", strings.ToUpper(s.MAC.String()))
	w.tag("rkdf", s.SecretTag)
	w.tag("aloi", s.ALOI.Intent)
	w.tag("aloi-scope", s.ALOI.Scope)
	w.tag("aloi-rate", s.ALOI.Rate)
	w.tag("aloi-exclude", s.ALOI.Exclude)
	w.tag("aloi-ua", s.ALOI.UserAgent)
	w.timestamp("aloi-expires", s.ALOI.Expires)
	return w.finish()
}

// VirtualMAC derives the V-MAC of an Ed25519 key from its raw bytes (SAIP §10.5.6.2).
func VirtualMAC(key PublicKey) net.HardwareAddr {
	sum := sha256.Sum256(key.Bytes)
	sum[0] |= 0x02
	return sum[:6:6]
}

// ALOIHash gives the aloi-hash of a SAIP record's text, in padded base64: the
// SHA-256 of its aloi tags in record order. It is empty when there are none.
func ALOIHash(text string) string {
	var tags []string
	for part := range strings.SplitSeq(text, ";") {
		if name, value, ok := strings.Cut(trimSpace(part), "="); ok && strings.HasPrefix(name, "aloi") {
			tags = append(tags, trimSpace(name)+"="+trimSpace(value))
		}
	}
	if len(tags) == 0 {
		return ""
	}
	sum := sha256.Sum256([]byte(strings.Join(tags, "; ")))
	return base64.StdEncoding.EncodeToString(sum[:])
}
