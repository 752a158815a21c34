package registry

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// ErrUnproved is wrapped in the error for a report that its reporter's key did not sign.
var ErrUnproved = errors.New("the report's signature does not hold")

const (
	violationAge = 24 * time.Hour
	clockSkew    = 5 * time.Minute
	// maxEvents bounds what strangers can put ahead of a revocation in the hook's queue.
	maxEvents = 20
)

// Violation is a report whose form is right, about an agent of this state.
type Violation struct {
	revlog.Violation
	agent, reporter zone.Name
	row             store.Report
}

// ReadViolation makes the checks that need neither the state nor DNS.
func ReadViolation(body []byte, registry string, now time.Time) (*Violation, error) {
	report, err := revlog.ParseViolation(body)
	if err != nil {
		return nil, fault.Input(err, "")
	}
	agent, owner, ok := keyName(report.Record)
	if !ok || owner.Protocol != records.ProtocolSAIP || owner.Kind == records.KindKey && !strings.HasSuffix(report.ID, "."+owner.Label) {
		return nil, fault.Inputf("record is not the name of the SAIP record that instance-id leads to")
	}
	reporter, from, ok := keyName(report.Reporter)
	if !ok {
		return nil, fault.Inputf("reporter is not the name of a key's record, in lower case")
	}
	if age := now.Sub(time.Unix(report.Time, 0)); age > violationAge || age < -clockSkew {
		return nil, fault.Inputf("ts is not within the last day")
	}
	// Names below a registered domain cost nothing.
	account, err := publicsuffix.EffectiveTLDPlusOne(from.Domain.Bare())
	if err != nil {
		account = from.Domain.Bare()
	}
	data, err := json.Marshal(report)
	row := store.Report{ID: report.Hash(registry), Kind: store.ViolationReport, Domain: owner.Domain, Account: account, Received: now, Data: data}
	return &Violation{report, agent, reporter, row}, err
}

func keyName(text string) (zone.Name, records.Owner, bool) {
	name, err := zone.ParseName(text)
	owner, ok := records.Classify(name)
	return name, owner, err == nil && ok && name.Bare() == text && (owner.Kind == records.KindKey || owner.Kind == records.KindVendor)
}

// Admit reports whether the report is new. It refuses one about a stranger, or past the limits, before anything is looked up.
func (v *Violation) Admit(ch *change.Change) (fresh bool, err error) {
	if id, err := ch.Identity(v.agent); err != nil {
		return false, err
	} else if id == nil {
		return false, fmt.Errorf("%s %w", v.Record, ErrUnknown)
	}
	if fresh, err = admit(ch.Tx, v.row); !fresh {
		return false, err
	}
	waiting, err := ch.Tx.CountEvents()
	if err == nil && waiting >= maxEvents {
		err = fmt.Errorf("%w: the operator has yet to be told of earlier ones", ErrFull)
	}
	return err == nil, err
}

// Verify finds the reporter's key in DNS. It gives the key that has signed the report.
func (v *Violation) Verify(ctx context.Context, resolver proof.Resolver) (records.PublicKey, error) {
	answer, err := resolver.LookupTXT(ctx, v.Reporter)
	if err != nil {
		return records.PublicKey{}, fmt.Errorf("looking up the reporter's key: %w", err)
	}
	for _, value := range answer.Values {
		for _, key := range records.KeysIn(value) {
			if key.Algorithm == records.Ed25519 && key.Validate() == nil && ed25519.Verify(key.Bytes, v.row.ID, v.Signature) {
				return key, nil
			}
		}
	}
	return records.PublicKey{}, fmt.Errorf("%w: it was made for another registry, or with no Ed25519 key that DNS has at %s", ErrUnproved, v.Reporter)
}

// Keep stores the report that a key has signed, and tells the hook.
func (v *Violation) Keep(ctx context.Context, s *state.State, signer records.PublicKey) (fresh bool, err error) {
	if err := s.Store().Read(ctx, func(tx *store.Tx) error {
		revoked, err := tx.RevokedKeys(store.FingerprintOf(signer))
		if len(revoked) > 0 { // the resolver may still hold it
			return fmt.Errorf("%w: the key at %s is revoked", ErrUnproved, v.Reporter)
		}
		return err
	}); err != nil {
		return false, err
	}
	return keep(state.As(ctx, v.reporter.Bare()), s, v.row, func(ch *change.Change) {
		ch.Event("violation", v.agent, fmt.Sprintf("%s: declared %+q, attempted %+q", v.Type, v.Declared, v.Attempted))
	})
}
