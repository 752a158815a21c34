package check

import (
	"errors"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
)

// Revocation asks the receiver's Revocations, if it has any.
func (r Run) Revocation(record string, key records.PublicKey) error {
	if r.Config.Revocations == nil {
		return nil
	}
	return r.Config.Revocations.Check(record, key)
}

// NotRevoked checks a record and its key against the receiver's Revocations.
func (r Run) NotRevoked(record string, key records.PublicKey, otherwise proof.Result) bool {
	switch err := r.Revocation(record, key); {
	case errors.Is(err, proof.ErrRevoked):
		return r.Fail("revocation", otherwise, proof.CauseKeyRevoked, err.Error())
	case err != nil:
		return r.Fail("revocation", proof.TempError, proof.CauseReceiverFailure, err.Error())
	}
	return true
}
