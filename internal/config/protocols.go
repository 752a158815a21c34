package config

import (
	"regexp"
	"slices"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/records"
)

// syntax is what the configuration takes for one protocol.
type syntax struct {
	// section lists the keys under the protocol's name. The first holds the identities.
	section []string
	// identity lists the keys of one identity, and tags those of them that its record states.
	identity, tags []string
	algorithms     []string
	label          func() *regexp.Regexp
	// dated is true if a key that rotates gets dated labels, unless it declares others.
	dated bool
}

var (
	keyKeys       = []string{"algorithm", "custody", "public_key", "private_key", "label", "pkcs11", "rotate", "labels", "deliver"}
	lifecycleKeys = slices.Concat(keyKeys, []string{"ttl", "drain", "delegate"})
	// unlabelledKeys are those of an identity whose keys stand under no name of their own.
	unlabelledKeys = []string{"algorithm", "custody", "private_key", "pkcs11", "rotate", "deliver", "drain"}

	looseLabel = lazy.Regexp(`^[a-z0-9]([a-z0-9_-]*[a-z0-9])?$`)
	hostName   = lazy.Regexp(`^[a-z0-9]([a-z0-9-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*$`)
)

// domainKeys names the protocols, in the order in which they are read.
var domainKeys = []string{"saip", "uasi", "apertoid", "dkim", "mcp", "webbotauth"}

var protocols = map[records.Protocol]syntax{
	records.ProtocolSAIP: syntax{
		section: []string{"agents", "vendor", "enrolled"}, algorithms: []string{"ed25519"}, label: looseLabel,
	}.withTags("key", "overlap", "rkdf", "encoding", "re", "asn", "ip", "mac", "aloi", "expires"),
	records.ProtocolUASI: syntax{
		section: []string{"keys", "policy", "binding_policies", "well_known"}, algorithms: []string{"ed25519", "es256", "rs256", "kdf-hmac-sha256"}, label: looseLabel, dated: true,
	}.withTags("testing", "sign_only", "hashes", "notes", "expires"),
	records.ProtocolApertoID: syntax{
		section: []string{"agents", "policy"}, algorithms: []string{"ed25519"}, label: lazy.Regexp(`^[a-z0-9]([a-z0-9-]*[a-z0-9])?$`),
	}.withTags("key", "url", "include", "type", "expires"),
	records.ProtocolDKIM: syntax{
		section: []string{"keys"}, algorithms: []string{"rsa2048", "rsa3072", "rsa4096", "ed25519"}, dated: true,
		label: lazy.Regexp(`^[a-z0-9]([a-z0-9_-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9_-]*[a-z0-9])?)*$`),
	}.withTags("testing", "strict", "hashes", "services", "notes"),
	records.ProtocolMCP: {
		section: []string{"keys"}, algorithms: []string{"ed25519", "ecdsap384"}, label: looseLabel, identity: append(slices.Clone(unlabelledKeys), "ttl", "public_key"),
	},
	// Each key signs its directory, so a public half alone is of no use.
	records.ProtocolWebBotAuth: {
		section: []string{"keys", "url", "max_age", "export"}, algorithms: []string{"ed25519"}, label: looseLabel, identity: unlabelledKeys,
	},
}

func (s syntax) withTags(tags ...string) syntax {
	s.tags, s.identity = tags, slices.Concat(lifecycleKeys, tags)
	return s
}
