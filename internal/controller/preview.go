package controller

import (
	"crypto/ed25519"
	"crypto/sha256"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Declaration is a configuration with its zones' files read.
type Declaration struct {
	Config *config.Config
	// Zones is what it would publish, with a stand-in for each key that keyzone would make.
	Zones []lint.Zone

	bases    []*base
	findings []lint.Finding
}

// Declare reads the zones' files. It needs no state, secret or network.
func Declare(cfg *config.Config, now time.Time) (*Declaration, error) {
	bases, err := loadBases(cfg)
	if err != nil {
		return nil, err
	}
	homes := map[zone.Name]*base{}
	for _, b := range bases {
		if !b.config.Catalog {
			homes[b.config.Name] = b
		}
	}
	for _, identity := range cfg.Identities {
		set, err := previewRecord(identity, now)
		if err != nil {
			return nil, identity.At.Blame(err, "")
		}
		home := homeIn(homes, identity.Name)
		home.addSets([]zone.RRset{set}, identity.At)
		if identity.Spec.Protocol == records.ProtocolSAIP && identity.Spec.Custody() == selectors.Generated {
			home.lint.SoftwareSAIPKeys = true
		}
	}
	declaration := &Declaration{Config: cfg, bases: bases}
	for _, b := range bases {
		if !b.config.Catalog {
			declaration.Zones = append(declaration.Zones, b.lint)
		}
	}
	return declaration, nil
}

// previewRecord renders an identity's first record.
func previewRecord(identity config.Identity, now time.Time) (zone.RRset, error) {
	id := selectors.Identity{Spec: identity.Spec}
	public := records.PublicKey{Algorithm: id.Spec.Algorithm, Bytes: id.Spec.PublicKey}
	if id.Spec.Custody().Delivered() {
		seed := sha256.Sum256([]byte(identity.Name))
		public = records.PublicKey{Algorithm: records.Ed25519, Bytes: ed25519.NewKeyFromSeed(seed[:]).Public().(ed25519.PublicKey)}
	}
	label, _, _ := id.NextLabel(now)
	key, err := id.Add(public, label, now)
	if err != nil {
		return zone.RRset{}, err
	}
	key.Expires = rotation.Expiry(&id, key, now)
	return id.Render(label)
}
