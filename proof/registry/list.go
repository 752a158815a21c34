package registry

import (
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
)

// List holds the registries that a verifier trusts. No other is ever asked. It is a proof.Revocations and a saip.Registry.
type List []*Follower

// Check implements proof.Revocations. A key counts as revoked under every name that its registry is trusted for.
func (l List) Check(record string, key records.PublicKey) (doubt error) {
	fingerprint := revlog.FingerprintOf(key)
	record = strings.ToLower(record)
	for _, f := range l {
		if !f.covers(record) {
			continue
		}
		known := f.known.Load()
		if !key.IsZero() && known.revoked.has(fingerprint) {
			return fmt.Errorf("the key at %s %w in the log of %s", record, proof.ErrRevoked, f.key.Name())
		}
		if at, ok := known.keyless[record]; ok && f.config.Now().Sub(at) < revlog.KeylessFor {
			return fmt.Errorf("%s %w in the log of %s", record, proof.ErrRevoked, f.key.Name())
		}
		if f.config.FailClosed {
			doubt = cmp.Or(doubt, f.doubt(known))
		}
	}
	return doubt
}

// Find implements saip.Registry. It asks the registries that may supply the domain's keys, in order.
func (l List) Find(ctx context.Context, domain, id, preferred string) (_ []string, failures error) {
	for _, f := range l {
		name := f.key.Name()
		if !f.covers(domain) || len(f.config.Domains) == 0 && !within(name, domain) && !strings.EqualFold(strings.TrimSuffix(preferred, "."), name) {
			continue
		}
		values, err := f.find(ctx, domain, id)
		if len(values) > 0 {
			return values, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}

// For gives the registries that are trusted for a domain.
func (l List) For(domain string) (trusted List) {
	for _, f := range l {
		if f.covers(domain) {
			trusted = append(trusted, f)
		}
	}
	return trusted
}

// Reporter is a receiver that signs reports.
type Reporter struct {
	// Record is the name at which DNS holds the public half of Key, which is Ed25519. It may be of any protocol.
	Record string
	Key    crypto.Signer
}

// Report tells the registry of one violation in a verdict (SAIP §10.6.6). It is due once a violation's Penalty is "report".
// Sending the same one again is harmless. An error from the registry itself is a *Refusal.
func (f *Follower) Report(ctx context.Context, from Reporter, verdict saip.Verdict, violation saip.Violation, at time.Time) error {
	short := func(text string) string { return strings.ToValidUTF8(text[:min(len(text), revlog.MaxText)], "") }
	report := revlog.Violation{
		ID: verdict.ID, Type: violation.Type, Declared: short(violation.Declared), Attempted: short(violation.Attempted),
		Time: at.Unix(), Record: verdict.Record, Reporter: from.Record,
	}
	var err error
	if report.Signature, err = check.SignEd25519(from.Key, report.Hash(f.key.Name())); err != nil {
		return fmt.Errorf("signing as %s: %w", from.Record, err)
	}
	body, err := json.Marshal(report)
	if err == nil {
		_, err = f.send(ctx, call{path: revlog.ViolationPath, body: body, mediaType: "application/json", limit: revlog.MaxNote, timeout: requestTimeout})
	}
	return err
}
