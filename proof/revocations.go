package proof

import (
	"errors"

	"github.com/keyzone/keyzone/records"
)

// ErrRevoked is wrapped in the error for a key that is revoked, though a cache may still hold its record.
var ErrRevoked = errors.New("is revoked")

// Revocations knows of revoked keys sooner than DNS can. Package registry has one that follows revocation logs.
type Revocations interface {
	// Check is asked about each record on the way to a signature's key, and must not block. The key is zero if the
	// record has none. An error that does not wrap ErrRevoked means that it cannot tell, and defers the message.
	Check(record string, key records.PublicKey) error
}
