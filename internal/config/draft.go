package config

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Draft writes the `domains:` section that declares records which are already published.
type Draft struct {
	root entry
	// keys holds the public keys that are taken, since each identity needs its own.
	keys map[string]bool
	// files holds the path of each private key that is at hand, by its fingerprint.
	files map[string]string
	dir   string
	count int
}

// entry is a YAML mapping, or a value that is already in YAML.
type entry struct {
	value    string
	children map[string]*entry
}

// NewDraft starts a section that is to join cfg. A key whose fingerprint is in files is adopted from that file.
func NewDraft(cfg *Config, files map[string]string) *Draft {
	d := &Draft{keys: map[string]bool{}, files: files, dir: cfg.Settings.Dir}
	for _, identity := range cfg.Identities {
		d.keys[string(identity.Spec.PublicKey)] = true
	}
	return d
}

func (e *entry) at(path ...string) *entry {
	for _, key := range path {
		if e.children == nil {
			e.children = map[string]*entry{}
		}
		if e.children[key] == nil {
			e.children[key] = &entry{}
		}
		e = e.children[key]
	}
	return e
}

var (
	plainText = lazy.Regexp(`^[a-z][a-z0-9._-]*$`)
	yamlWords = []string{"true", "false", "null", "yes", "no", "on", "off", "y", "n"}
)

func quote(text string) string {
	if plainText().MatchString(text) && !slices.Contains(yamlWords, text) {
		return text
	}
	var quoted strings.Builder
	encoder := json.NewEncoder(&quoted)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	return strings.TrimSpace(quoted.String())
}

func (e *entry) text(key, value string) {
	if value != "" {
		e.at(key).value = quote(value)
	}
}

func (e *entry) flag(key string, set bool) {
	if set {
		e.at(key).value = "true"
	}
}

func (e *entry) moment(key string, at time.Time) {
	if !at.IsZero() {
		e.text(key, at.UTC().Format(time.RFC3339))
	}
}

func setList[T comparable](e *entry, key string, items []T) {
	var texts []string
	for _, item := range items {
		if text := fmt.Sprint(item); strings.Trim(text, "0123456789") != "" {
			texts = append(texts, quote(text))
		} else if text != "" {
			texts = append(texts, text)
		}
	}
	if len(texts) > 0 {
		e.at(key).value = "[" + strings.Join(texts, ", ") + "]"
	}
}

func (e *entry) write(out *strings.Builder, indent string) {
	for _, key := range slices.Sorted(maps.Keys(e.children)) {
		child := e.children[key]
		fmt.Fprintln(out, indent+strings.TrimSpace(quote(key)+": "+child.value))
		child.write(out, indent+"  ")
	}
}

// String gives the section, or nothing if no record was added.
func (d *Draft) String() string {
	var out strings.Builder
	d.root.write(&out, "")
	return out.String()
}

// AddDelegate declares a CNAME.
func (d *Draft) AddDelegate(owner records.Owner, ttl uint32, target zone.Name) error {
	if owner.Kind != records.KindKey && owner.Kind != records.KindVendor {
		return errors.New("a policy cannot be declared as a CNAME")
	}
	e := &entry{}
	e.text("delegate", target.Bare())
	return d.place(owner, ttl, e, records.PublicKey{})
}

// Add declares a TXT value. The error says why it cannot be.
func (d *Draft) Add(owner records.Owner, ttl uint32, value string) (err error) {
	e, key := &entry{}, records.PublicKey{}
	switch policy := owner.Kind == records.KindPolicy || owner.Kind == records.KindBindingPolicy; {
	case policy && owner.Protocol == records.ProtocolUASI:
		err = e.uasiPolicy(value)
	case policy:
		var record records.ApertoIDPolicy
		record, err = records.ParseApertoIDPolicy(value)
		e.text("mode", record.Mode)
		e.text("rua", record.RUA)
	case owner.Protocol == records.ProtocolSAIP:
		key, err = e.saip(value)
	case owner.Protocol == records.ProtocolUASI:
		key, err = e.uasi(value)
	case owner.Protocol == records.ProtocolApertoID:
		key, err = e.apertoID(value)
	default:
		key, err = e.dkim(value)
	}
	if err != nil {
		return err
	}
	if file := d.files[key.Fingerprint()]; file != "" {
		if relative, err := filepath.Rel(d.dir, file); err == nil && filepath.IsLocal(relative) {
			file = relative
		}
		e.text("private_key", file)
		e.text("label", owner.Label)
		delete(e.children, "expires") // it would hold for every later key too
	} else if !key.IsZero() && key.Validate() != nil {
		return errors.New("its key is too short to declare anew; name its private key with --keys, and keyzone adopts and replaces it")
	} else if !key.IsZero() {
		e.text("public_key", base64.StdEncoding.EncodeToString(key.Bytes))
	}
	return d.place(owner, ttl, e, key)
}

func (d *Draft) place(owner records.Owner, ttl uint32, e *entry, key records.PublicKey) error {
	path, usual := []string{"domains", owner.Domain.Bare(), string(owner.Protocol)}, selectors.NewSpec(owner.Protocol, "", "").TTL
	switch owner.Kind {
	case records.KindKey:
		path = append(path, protocols[owner.Protocol].section[0], owner.Label)
	case records.KindBindingPolicy:
		path, usual = append(path, "binding_policies", owner.Label), policyTTL
	case records.KindPolicy:
		path, usual = append(path, "policy"), policyTTL
	default:
		path = append(path, "vendor")
	}
	if owner.Protocol == records.ProtocolApertoID && owner.Kind == records.KindKey {
		ttl = min(ttl, usual) // the protocol's limit
	}
	if ttl != usual && ttl != 0 {
		e.at("ttl").value = fmt.Sprint(ttl)
	}
	if !key.IsZero() && d.keys[string(key.Bytes)] {
		return errors.New("another identity has the same key, and each needs its own; have this name `delegate` to that one")
	}
	// Reading it back finds all that the configuration would refuse.
	var alone entry
	*alone.at(path...) = *e
	alone.at("zones", ".", "nameservers").value = "[ns.invalid]"
	if _, err := parse("draft.yaml", []byte((&Draft{root: alone}).String())); err != nil {
		if placed, ok := errors.AsType[*Error](err); ok {
			return placed.Err
		}
		return err
	}
	*d.root.at(path...), d.keys[string(key.Bytes)], d.count = *e, true, d.count+1
	return nil
}

func (e *entry) saip(value string) (records.PublicKey, error) {
	record, err := records.ParseSAIP(value)
	if record.Key.IsZero() {
		e.at("key").value = "false"
	}
	if record.SPKI {
		e.text("encoding", "spki")
	}
	e.text("re", record.RE)
	setList(e, "asn", record.ASNs)
	setList(e, "ip", record.IPs)
	e.moment("expires", record.Expires)
	e.text("mac", record.MAC.String())
	if aloi := record.ALOI; aloi != (records.ALOI{}) {
		e = e.at("aloi")
		e.text("intent", aloi.Intent)
		setList(e, "scope", strings.Split(aloi.Scope, ","))
		e.text("rate", aloi.Rate)
		setList(e, "exclude", strings.Split(aloi.Exclude, ","))
		e.text("user_agent", aloi.UserAgent)
		e.moment("expires", aloi.Expires)
	}
	return record.Key, err
}

func (e *entry) uasi(value string) (records.PublicKey, error) {
	record, err := records.ParseUASI(value)
	e.text("algorithm", string(record.Key.Algorithm))
	e.flag("sign_only", record.SignOnly)
	e.flag("testing", record.Testing)
	setList(e, "hashes", record.Hashes)
	e.moment("expires", record.Expires)
	e.text("notes", record.Notes)
	return record.Key, err
}

func (e *entry) apertoID(value string) (records.PublicKey, error) {
	record, err := records.ParseApertoID(value)
	if record.Include != "" {
		e.text("include", record.Include.Bare())
	} else if record.Key.IsZero() {
		e.at("key").value = "false"
	}
	e.text("url", record.URL)
	e.text("type", record.Type)
	e.moment("expires", record.Expires)
	if err == nil && record.Revoked {
		err = errors.New("it is revoked")
	}
	return record.Key, err
}

func (e *entry) dkim(value string) (records.PublicKey, error) {
	record, err := records.ParseDKIM(value)
	e.flag("strict", record.Strict)
	e.flag("testing", record.Testing)
	setList(e, "hashes", record.Hashes)
	setList(e, "services", record.Services)
	e.text("notes", record.Notes)
	if err == nil && record.Revoked {
		err = errors.New("it is revoked")
	}
	return record.Key, err
}

func (e *entry) uasiPolicy(value string) error {
	policy, err := records.ParseUASIPolicy(value)
	for key, text := range map[string]string{
		"mode": policy.Mode, "subdomains": policy.SubdomainMode, "rua": policy.RUA, "ruf": policy.RUF,
		"report_level": policy.ReportLevel, "min_trust": policy.MinTrust, "alignment": policy.Alignment,
	} {
		e.text(key, text)
	}
	if setList(e, "bindings", policy.Bindings); policy.Percent != nil {
		e.at("percent").value = fmt.Sprint(*policy.Percent)
	}
	return err
}
