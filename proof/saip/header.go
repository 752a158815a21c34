// Package saip signs and verifies the SAIP header (draft-jovancevic-saip), for
// HTTP and SMTP, and applies a receiver's rules and an agent's letter of intent.
//
// There are three ways to sign. A vendor key signs each request itself. In
// DNS-Native mode an agent's key certifies a fresh key for each request. With
// RKDF both sides derive a key for each request from a shared secret. In all
// three, a request passes only while DNS holds the signer's record.
//
// A signature covers neither the host nor the body. Send it only over TLS, and
// only to the host that it is meant for.
package saip

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Header is the name of the HTTP field, and of the SMTP line.
const Header = "SAIP"

const (
	algEd25519 = "ed25519"
	algHMAC    = "hmac-sha256"
)

// Request is what a signature covers: Method and Target for HTTP, or Helo for SMTP.
type Request struct {
	Method string
	Target string // the path and query, as on the wire
	Helo   string // the name given in EHLO

	// Source and UserAgent are for Verify. Without a Source, ip and asn are not checked.
	Source    netip.Addr
	UserAgent string
	// SelfReport is for Verify too. It is the value of SelfReportHeader, if the request has one.
	SelfReport string
}

type header struct {
	id, alg, timestamp, nonce, aloiHash string
	signed                              time.Time
	signature, telemetry                []byte
	claimedKey                          ed25519.PublicKey // pk
	rollingKey                          ed25519.PublicKey // rpk
	rolling                             eddsa.Key         // the same, ready for use
	certificate                         []byte            // rcert
	mac                                 net.HardwareAddr
	macProof                            []byte
}

var knownParameters = []string{"id", "alg", "ts", "nonce", "sig", "pk", "tm", "rpk", "rcert", "mac", "mac_proof", "aloi-hash"}

// isNonce takes no semicolon, which would blur the canonical string.
func isNonce(text string) bool {
	return len(text) >= 8 && len(text) <= 128 && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == ';' })
}

func checkID(id string) error {
	if len(id) > 128 || !check.IsWord(id, "_-.") || id != strings.ToLower(id) || strings.Contains("."+id+".", "..") {
		return fmt.Errorf("the id %s is not vendor.type.instance in at most 128 of a-z, 0-9, _ and -", check.Quote(id))
	}
	return nil
}

// splitID gives an id's first part, its last, and what stands between them.
func splitID(id string) (vendor, agentType, instance string) {
	vendor, rest, _ := strings.Cut(id, ".")
	dot := strings.LastIndexByte(rest, '.')
	return vendor, rest[:max(dot, 0)], rest[dot+1:]
}

func parseParameters(field string) (check.Tags, error) {
	if err := check.Size(field); err != nil {
		return nil, err
	}
	tags := check.Tags{}
	for field != "" {
		name, value, rest, ok := cutParameter(field)
		if !ok {
			return nil, fmt.Errorf(`%s is not name="value"`, check.Quote(field))
		}
		if field = rest; slices.Contains(knownParameters, name) {
			if err := tags.Add(name, value); err != nil {
				return nil, err
			}
		}
	}
	return tags, tags.Require("id", "alg", "ts", "nonce", "sig")
}

// cutParameter reads name="value", and the semicolon after it. The value keeps its backslashes.
func cutParameter(field string) (name, value, rest string, ok bool) {
	name, rest, _ = strings.Cut(check.TrimLeft(field), "=")
	name = strings.TrimRightFunc(name, isBlank)
	rest, quoted := strings.CutPrefix(strings.TrimLeftFunc(rest, isBlank), `"`)
	end := 0
	for ; end < len(rest) && rest[end] != '"'; end++ {
		if rest[end] == '\\' {
			end++
		}
	}
	if !quoted || end >= len(rest) || !check.IsWord(name, "_-") {
		return "", "", "", false
	}
	value = rest[:end]
	rest, separated := strings.CutPrefix(check.TrimLeft(rest[end+1:]), ";")
	return name, value, check.TrimLeft(rest), separated || rest == ""
}

func isBlank(r rune) bool { return r == ' ' || r == '\t' }

func parseHeader(field string) (header, error) {
	tags, err := parseParameters(field)
	if err != nil {
		return header{}, err
	}
	h := header{id: tags["id"], alg: tags["alg"], timestamp: tags["ts"], nonce: tags["nonce"], aloiHash: tags["aloi-hash"]}
	h.signed, err = tags.Time("ts")
	if err := cmp.Or(checkID(h.id), err, checkParameters(tags), h.decode(tags)); err != nil {
		return header{}, err
	}
	return h, nil
}

func checkParameters(tags check.Tags) error {
	switch {
	case tags["alg"] != algEd25519 && tags["alg"] != algHMAC:
		return tags.Bad("alg", algEd25519+" or "+algHMAC)
	case !isNonce(tags["nonce"]):
		return tags.Bad("nonce", "8 to 128 printable characters, with no ;")
	case tags.Has("rpk") != tags.Has("rcert"):
		return errors.New("rpk and rcert must stand together")
	case tags.Has("mac") != tags.Has("mac_proof"):
		return errors.New("mac and mac_proof must stand together")
	case tags.Has("pk") && tags.Has("rpk"):
		return errors.New("pk and rpk exclude each other")
	case tags["alg"] == algHMAC && (tags.Has("pk") || tags.Has("rpk")):
		return errors.New(algHMAC + " takes no pk or rpk")
	}
	return nil
}

var parseClaimedKey = check.Remember(records.ParseSAIP)

// readKey takes the forms, and finds the faults, of a key in a record. It gives nil for a fault.
func readKey(text string, parse func(string) (records.SAIP, error)) ed25519.PublicKey {
	record, err := parse("v=saip1; pk=" + text)
	if err != nil || strings.Contains(text, ";") {
		return nil
	}
	return record.Key.Bytes
}

// readRollingKey has a short way for the usual form, since each request brings a new key.
func (h *header) readRollingKey(text string) (sound bool) {
	key, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(text) != base64.RawURLEncoding.EncodedLen(ed25519.PublicKeySize) {
		key = readKey(text, records.ParseSAIP)
	}
	h.rollingKey = key
	h.rolling, sound = eddsa.ParseKey(key)
	return sound
}

func (h *header) decode(tags check.Tags) (err error) {
	read := func(name string) []byte {
		text, ok := tags[name]
		if !ok || err != nil {
			return nil
		}
		raw, decodeErr := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
		if decodeErr != nil || len(raw) == 0 {
			err = tags.Bad(name, "standard base64")
		}
		return raw
	}
	h.signature, h.telemetry, h.certificate, h.macProof = read("sig"), read("tm"), read("rcert"), read("mac_proof")
	if read("aloi-hash"); err != nil {
		return err
	}
	const wantKey = "a sound Ed25519 key in base64url"
	if tags.Has("pk") {
		if h.claimedKey = readKey(tags["pk"], parseClaimedKey); h.claimedKey == nil {
			return tags.Bad("pk", wantKey)
		}
	}
	if tags.Has("rpk") && !h.readRollingKey(tags["rpk"]) {
		return tags.Bad("rpk", wantKey)
	}
	if tags.Has("mac") {
		if h.mac, err = net.ParseMAC(tags["mac"]); err != nil || len(h.mac) != 6 {
			return tags.Bad("mac", "six bytes as XX:XX:XX:XX:XX:XX")
		}
	}
	return nil
}

// check refuses a request that would not give a canonical string of its own.
func (r Request) check() error {
	switch {
	case (r.Helo == "") == (r.Method == "" && r.Target == "") || (r.Method == "") != (r.Target == ""):
		return errors.New("the request needs either a method and a target, or a HELO name")
	case strings.Contains(r.Method+r.Helo, ";") || strings.Contains(r.Target, ";aloi-hash="):
		return errors.New("the request holds text that would pass for another part of the canonical string")
	}
	return nil
}

// canonical follows SAIP §6 and §10.6.1.
func (h *header) canonical(r Request) []byte {
	text := append(make([]byte, 0, 256), "id="+h.id+";ts="+h.timestamp+";nonce="+h.nonce+";"...)
	if r.Helo != "" {
		text = append(text, "phase=EHLO;helo="+r.Helo...)
	} else {
		text = append(text, "method="+strings.ToUpper(r.Method)+";path="+r.Target...)
	}
	if h.aloiHash != "" {
		text = append(text, ";aloi-hash="+h.aloiHash...)
	}
	return text
}

// certified is what rcert signs (SAIP §10.5.3).
func (h *header) certified(r Request) []byte {
	action := strings.ToUpper(r.Method) + r.Target
	if r.Helo != "" {
		action = "EHLO" + r.Helo
	}
	return []byte(string(h.rollingKey) + h.id + h.timestamp + h.nonce + action)
}

func (h *header) virtualMAC() bool { return h.mac[0]&0x02 != 0 }

// attested is what mac_proof signs (SAIP §10.5.6.3).
func (h *header) attested() []byte {
	kind := "real"
	if h.virtualMAC() {
		kind = "virtual"
	}
	return []byte(kind + string(h.mac) + h.timestamp + h.nonce)
}

func (h *header) String() string {
	var parts []string
	add := func(name, value string) {
		if value != "" {
			parts = append(parts, name+`="`+value+`"`)
		}
	}
	encode := base64.StdEncoding.EncodeToString
	add("id", h.id)
	add("alg", h.alg)
	add("ts", h.timestamp)
	add("nonce", h.nonce)
	add("mac", strings.ToUpper(h.mac.String()))
	add("mac_proof", encode(h.macProof))
	add("aloi-hash", h.aloiHash)
	add("rpk", base64.RawURLEncoding.EncodeToString(h.rollingKey))
	add("rcert", encode(h.certificate))
	add("tm", encode(h.telemetry))
	add("sig", encode(h.signature))
	return strings.Join(parts, "; ")
}
