package revoke

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/json"

	"github.com/keyzone/keyzone/internal/store"
)

// Warm pays for first uses ahead of a revocation: reflection over the stored
// types, and paging in the curve's tables. Run beside opening the state, on a core
// that is otherwise idle, it shortens the command.
func Warm() {
	_, _ = json.Marshal(struct {
		Identity store.Identity
		Zone     store.Zone
		Head     store.Head
		Pending  store.Pending
		Entry    store.Entry
	}{})
	if key, err := ecdsa.GenerateKey(elliptic.P256(), nil); err == nil {
		digest := sha256.Sum256(nil)
		signature, _ := key.Sign(nil, digest[:], crypto.SHA256)
		ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature)
	}
}
