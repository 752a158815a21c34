package change

import (
	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/selectors"
)

// rkdfSeed is the sealed secret from which every agent's RKDF secret derives.
const rkdfSeed = "rkdf/seed"

// shareSecret needs the master key only for a state's first secret, so never in a revocation.
func (ch *Change) shareSecret(id *Identity) error {
	if !id.ShareSecret(rkdf.NewTag) {
		return nil
	}
	ch.Audit("made secret", id.Name, "its receiver needs the new "+rkdf.File, "")
	return ch.sealSeed(rkdfSeed)
}

// RKDFSecret gives the secret that goes with a key, which must have a SecretTag.
func (ch *Change) RKDFSecret(id *Identity, key selectors.Key) (rkdf.Secret, error) {
	seed, err := ch.Unseal(rkdfSeed)
	if err != nil {
		return rkdf.Secret{}, err
	}
	return rkdf.Derive(seed, id.Name.Bare(), key.SecretTag)
}
