package uasi

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// signature is a UASI-Signature field.
type signature struct {
	algorithm        records.Algorithm
	domain, selector string
	signed, expires  time.Time
	binding          string
	canonicalization Canonicalization
	fields           []string
	nonce            string
	length           int  // l, or -1
	onlyDNS          bool // q=dns/txt
	bodyHash         string
	value            []byte
	unsigned         string // the field with the value of b left out
}

// algorithmTags gives the a tag for each k tag.
var algorithmTags = map[records.Algorithm]string{
	records.Ed25519: "ed25519-sha256", records.ES256: "es256-sha256", records.RS256: "rs256-sha256", records.KDFHMACSHA256: "kdf-hmac-sha256",
}

const maxNonce = 128

func dropSpace(text string) string {
	if !strings.ContainsAny(text, check.Space) {
		return text
	}
	return strings.Join(strings.FieldsFunc(text, check.IsSpace), "")
}

// withoutValue cuts the value of b from a field, and a semicolon after it that ends the field.
func withoutValue(field string) string {
	start := 0
	for tag := range strings.SplitSeq(field, ";") {
		if name, _, _ := strings.Cut(tag, "="); check.Trim(name) == "b" {
			rest := field[start+len(tag):]
			if rest == ";" {
				rest = ""
			}
			return field[:start+len(name)+1] + rest
		}
		start += len(tag) + 1
	}
	return field
}

func (s *signature) record() string { return s.selector + "._uasi." + s.domain }

func (s *signature) checkNames() error {
	if !check.IsName(s.record()) {
		return fmt.Errorf("the selector %s and the domain %s do not make a DNS name", check.Quote(s.selector), check.Quote(s.domain))
	}
	return nil
}

// parseSignature also gives the domain of a malformed field, if it can, so that its policy applies.
func parseSignature(field string) (s signature, err error) {
	tags, err := check.ParseTags(field, false)
	if err != nil {
		return s, err
	}
	if check.IsName(tags["d"]) {
		s.domain = strings.ToLower(tags["d"])
	}
	if err := tags.Require("v", "a", "d", "s", "t", "z", "c", "bh", "b"); err != nil {
		return s, err
	}
	s.selector, s.binding, s.nonce = strings.ToLower(tags["s"]), tags["z"], tags["n"]
	s.canonicalization, s.bodyHash = Canonicalization(tags["c"]), dropSpace(tags["bh"])
	s.unsigned = withoutValue(check.Trim(field))
	s.onlyDNS = tags["q"] == "dns/txt"
	for algorithm, tag := range algorithmTags {
		if tags["a"] == tag {
			s.algorithm = algorithm
		}
	}
	if tags["h"] != "" {
		s.fields = strings.Split(dropSpace(tags["h"]), ":")
	}
	switch {
	case tags["v"] != "1":
		return s, tags.Bad("v", "1")
	case s.algorithm == "":
		return s, tags.Bad("a", "ed25519-sha256, es256-sha256, rs256-sha256 or kdf-hmac-sha256")
	case s.domain == "":
		return s, tags.Bad("d", "a DNS name")
	case !s.canonicalization.known():
		return s, tags.Bad("c", "simple, relaxed or strict")
	case tags.Has("q") && !s.onlyDNS && tags["q"] != "dns/txt+https/wk":
		return s, tags.Bad("q", "dns/txt or dns/txt+https/wk")
	case tags.Has("n") && (len(s.nonce) > maxNonce || !check.IsWord(s.nonce, "-")):
		return s, tags.Bad("n", "1 to 128 letters, digits and hyphens")
	}
	if s.value, err = base64.StdEncoding.DecodeString(dropSpace(tags["b"])); err != nil {
		return s, tags.Bad("b", "padded base64")
	}
	if err := s.parseNumbers(tags); err != nil {
		return s, err
	}
	return s, s.checkNames()
}

func (s *signature) parseNumbers(tags check.Tags) (err error) {
	if s.signed, err = tags.Time("t"); err != nil {
		return err
	}
	if tags.Has("x") {
		if s.expires, err = tags.Time("x"); err != nil {
			return err
		}
	}
	if s.length = -1; tags.Has("l") {
		length, err := strconv.ParseUint(tags["l"], 10, 31)
		if err != nil {
			return tags.Bad("l", "a number of bytes")
		}
		s.length = int(length)
	}
	return nil
}
