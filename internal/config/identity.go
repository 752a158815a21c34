package config

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

var (
	keyKeys       = []string{"algorithm", "public_key", "pkcs11", "rotate", "labels", "deliver"}
	lifecycleKeys = slices.Concat(keyKeys, []string{"ttl", "drain", "delegate"})
	deliverKeys   = []string{"dir", "run"}
	tokenKeys     = []string{"module", "token", "pin", "pin_file"}

	algorithms = map[records.Protocol][]string{
		records.ProtocolSAIP:     {"ed25519"},
		records.ProtocolUASI:     {"ed25519", "es256", "rs256", "kdf-hmac-sha256"},
		records.ProtocolApertoID: {"ed25519"},
		records.ProtocolDKIM:     {"rsa2048", "ed25519"},
	}
	identityKeys = func() map[records.Protocol][]string {
		keys := map[records.Protocol][]string{}
		for protocol, tags := range tagKeys {
			keys[protocol] = slices.Concat(lifecycleKeys, tags)
		}
		return keys
	}()
)

// identity fills in spec, which starts with its protocol's defaults. Faults of the whole are blamed on name.
func (d *decoder) identity(spec selectors.Spec, name, value *node) selectors.Spec {
	f := d.fields(value, identityKeys[spec.Protocol])
	spec.TTL, spec.Drain = d.ttl(f.get("ttl"), spec.TTL), d.duration(f.get("drain"), spec.Drain)
	if spec.Protocol == records.ProtocolApertoID && spec.TTL > 3600 {
		d.fail(f.get("ttl"), "write ttl: 3600 or less", "ApertoID allows a TTL of one hour at most")
	}
	spec.Overlap = d.flag(f.get("overlap"), spec.Overlap)
	spec.Tags = d.tags(f)
	if reason := d.keyless(f, spec); reason != "" {
		d.forbid(f, reason, keyKeys...)
		spec.Algorithm = ""
	} else {
		d.custody(f, &spec)
		d.schedule(f, &spec)
	}
	if d.err == nil && (len(f.keys) > 0 || spec.Protocol == records.ProtocolApertoID) {
		d.checkRecord(f, name, CheckTags(spec))
	}
	return spec
}

// keyless gives the reason why the identity has no key, or "".
func (d *decoder) keyless(f fields, spec selectors.Spec) string {
	switch {
	case spec.Tags.Delegate != "":
		d.forbid(f, "`delegate`, which publishes a CNAME", tagKeys[spec.Protocol]...)
		return "`delegate`, which publishes a CNAME"
	case spec.Tags.Include != "":
		return "`include`, which points at another agent's key"
	case d.flag(f.get("key"), true):
		return ""
	case spec.Protocol == records.ProtocolSAIP && spec.Name != "":
		d.fail(f.get("key"), "remove `key`", "only a vendor record can go without a key")
	case spec.Tags.MAC == selectors.VirtualMAC:
		d.fail(f.get("mac"), "", "a virtual MAC is derived from a key, and this record has none")
	}
	return "`key: false`"
}

func (d *decoder) custody(f fields, spec *selectors.Spec) {
	if n := f.get("algorithm"); n != nil {
		name := d.choice(n, "ed25519", algorithms[spec.Protocol]...)
		spec.Algorithm = records.Algorithm(strings.Replace(name, "rsa2048", string(records.RS256), 1))
	}
	if n := f.written("public_key"); n != nil {
		d.forbid(f, "`public_key`: its holder makes and keeps the keys", "pkcs11", "rotate", "deliver")
		want := spec.Algorithm
		if f.get("algorithm") == nil && len(algorithms[spec.Protocol]) > 1 {
			want = ""
		}
		key, err := ReadPublicKey(d.text(n), d.dir, want)
		d.check(n, err, "write the public key as PEM, base64, hex or an OpenSSH line, or name a file that holds it")
		if spec.Protocol == records.ProtocolDKIM && key.Algorithm == records.ES256 {
			d.fail(n, "", "DKIM takes an RSA or Ed25519 key, not a P-256 one")
		}
		spec.Algorithm, spec.PublicKey = key.Algorithm, key.Bytes
	}
	if spec.Token = d.token(f.get("pkcs11")); spec.Algorithm == records.KDFHMACSHA256 {
		d.forbid(f, "kdf-hmac-sha256, whose secret is shared", "pkcs11")
	}
	deliver := d.fields(f.get("deliver"), deliverKeys)
	spec.Deliver = selectors.Delivery{Dir: d.path(deliver.get("dir")), Run: d.command(deliver.get("run"))}
}

// ReadPublicKey reads a key that text holds, or that is in the file that it names, from dir.
func ReadPublicKey(text, dir string, want records.Algorithm) (records.PublicKey, error) {
	const maxKeyFile = 64 << 10
	key, err := records.ParsePublicKey(text, want)
	if err == nil {
		return key, nil
	}
	path := (&decoder{dir: dir}).absolute(text)
	if info, statErr := os.Stat(path); statErr != nil || !info.Mode().IsRegular() {
		if strings.Contains(text, ".") && !strings.ContainsAny(text, " \n{") {
			err = fmt.Errorf("there is no key file %s", path)
		}
		return key, err
	}
	content, err := textfile.ReadFile(path, maxKeyFile)
	if err == nil {
		key, err = records.ParsePublicKey(string(content), want)
	}
	if err != nil {
		return key, fmt.Errorf("%s: %w", text, err)
	}
	return key, nil
}

func (d *decoder) token(n *node) selectors.Token {
	if n == nil {
		return selectors.Token{}
	}
	f := d.fields(n, tokenKeys)
	token := selectors.Token{
		Module: d.path(d.require(f, n, "module", "name the token's PKCS#11 library")),
		Label:  d.text(d.require(f, n, "token", "give the token's label")),
	}
	pin := d.secret(f, "pin", "")
	if match := reference().FindStringSubmatch(string(pin.Env)); match != nil {
		token.PINEnv = match[1]
	}
	if token.PINFile = pin.File; token.PINEnv == "" && token.PINFile == "" {
		d.fail(n, `write pin: "${NAME}", or pin_file: PATH`, "the token's PIN must come from the environment or a file")
	}
	return token
}

func (d *decoder) schedule(f fields, spec *selectors.Spec) {
	spec.Rotate = d.text(f.get("rotate"))
	labels := f.get("labels")
	switch {
	case labels == nil:
		spec.Dated = spec.Rotate != "" && (spec.Protocol == records.ProtocolUASI || spec.Protocol == records.ProtocolDKIM)
	case spec.Name == "":
		d.forbid(f, "a vendor record, which has one name", "labels")
	case labels.kind == list:
		spec.Ring = d.ring(labels, spec.Protocol)
	default:
		spec.Dated = d.choice(labels, "fixed", "dated", "fixed") == "dated"
	}
	if spec.Rotate != "" && d.err == nil {
		hint := "write an interval such as 90d, or a cron expression such as \"0 3 1 * *\""
		if _, err := rotation.ParseSchedule(spec.Rotate); err == nil {
			hint = "add labels to the ring, rotate less often, or write labels: dated"
		}
		d.check(f.get("rotate"), rotation.Check(*spec), hint)
	}
}

func (d *decoder) ring(n *node, protocol records.Protocol) []string {
	var ring []string
	for _, item := range n.values {
		label, err := ParseLabel(protocol, d.text(item))
		if err == nil && slices.Contains(ring, label) {
			err = fmt.Errorf("the label %q is in the ring twice", label)
		}
		d.check(item, err, "")
		ring = append(ring, label)
	}
	if len(ring) < 2 {
		d.check(n, errors.New("a ring needs two labels or more"), "to keep one label, make it the identity's name and write labels: fixed")
	}
	return ring
}
