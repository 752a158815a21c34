package controller

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// EnrollWith is Enroll for the holder of a token, in one transaction, which also
// spends a single-use token. The caller has checked the names against the token's.
func (c *Controller) EnrollWith(ctx context.Context, tokenName string, domain zone.Name, devices []roster.Device, replace bool) (done Enrolment, err error) {
	request, err := json.Marshal(devices)
	if err != nil {
		return done, err
	}
	digest := sha256.Sum256(append(request, domain...))
	err = c.write(ctx, store.Ordinary, func(ch *change) error {
		token, err := ch.tx.Token(tokenName)
		if err != nil {
			return err
		}
		if err := usableToken(token, ch.now); err != nil {
			return err
		}
		repeat := !token.Spent.IsZero()
		if repeat && !bytes.Equal(token.SpentOn, digest[:]) {
			return fmt.Errorf("%w: it is spent", ErrBadToken)
		}
		e := &enrolment{EnrollOptions: EnrollOptions{Replace: replace, Source: "by the HTTP API"}, domain: domain}
		todo, err := e.checkWithin(ch, token.Names, devices)
		if done = (Enrolment{Unchanged: len(devices)}); err != nil || repeat { // a repeat undoes nothing that came after it
			return err
		}
		if done, err = e.store(ch, todo); err != nil {
			return err
		}
		if done.Unchanged = len(devices) - done.Added - done.Changed; !token.SingleUse {
			return nil
		}
		token.Spent, token.SpentOn = ch.now, digest[:]
		return ch.tx.PutToken(*token)
	})
	return done, err
}

// checkWithin gives the applicants that change anything. Its problems name nothing outside the scope.
func (e *enrolment) checkWithin(ch *change, scope config.Scope, devices []roster.Device) ([]applicant, error) {
	applicants, err := e.begin(ch, devices)
	if err != nil {
		return nil, err
	}
	for i := 0; i < len(applicants) && !scope.Unbounded(); i++ {
		a := applicants[i]
		if obstacle, err := ch.obstacle(e.home, a.name, a.Key); err != nil {
			return nil, err
		} else if obstacle != "" {
			e.refuse(a.Device, "%s: %s", a.Name, obstacle)
		}
	}
	if len(e.Problems) == 0 {
		applicants, err = e.check(ch, applicants)
	}
	if err == nil && len(e.Problems) > 0 {
		err = e.Problems.Sorted()
	}
	return applicants, err
}

// obstacle says why a name cannot have a key, without saying whose either is. It gives "" if it can.
func (ch *change) obstacle(home int64, name zone.Name, public []byte) (string, error) {
	id, err := ch.identity(name)
	if err != nil {
		return "", err
	}
	key := store.FingerprintOf(records.PublicKey{Bytes: public})
	taken, err := ch.tx.Claims(home, []zone.Name{name}, []store.Fingerprint{key})
	if err != nil {
		return "", err
	}
	node, err := ch.tx.Tree(home).Node(name)
	if err != nil {
		return "", err
	}
	// Whoever could enrol the key of a hand-written record could also revoke it.
	inFiles, err := ch.tx.FileKeys(key)
	switch {
	case id != nil && id.Revocation != nil:
		return "the name is revoked", err
	case taken.Revoked[key] != "":
		return "this public key was revoked", err
	case taken.Live[key] != name && (taken.Live[key] != "" || len(inFiles) > 0):
		return "this public key is in use", err
	case id == nil && (taken.Names[name] != "" || len(node.Set(dns.TypeTXT).Data) > 0):
		return "the name is in use", err
	}
	return "", err
}

// Publish takes the steps that are due for some identities, and reads their records
// back for as long as wait. It touches no other zone. What it leaves, any run finishes.
func (c *Controller) Publish(ctx context.Context, names []zone.Name, wait time.Duration) (confirmed bool, err error) {
	const leastPatience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, max(wait, leastPatience))
	defer cancel()
	r, start := c.newRun(RunOptions{}), c.Clock.Read().Uptime
	for pause, looked := 2*time.Millisecond, false; ; looked = true {
		var due []zone.Name
		unseen := map[int64]bool{}
		if err := c.read(ctx, func(ch *change) error {
			ids, err := ch.identities(names...)
			for _, id := range ids {
				if id.RotateNow {
					due = append(due, id.Name)
				}
				if id.RotateNow || id.Unseen() {
					unseen[id.Zone] = true
				}
			}
			return err
		}); err != nil || len(unseen) == 0 {
			return err == nil, err
		}
		if looked {
			if len(r.failures) > 0 || c.Clock.Read().Uptime-start >= wait {
				return false, nil
			}
			if err := c.Clock.Sleep(ctx, pause); err != nil {
				return false, err
			}
			pause = min(2*pause, time.Second)
		}
		if len(due) > 0 {
			if _, err := r.stepBatch(ctx, due); err != nil {
				return false, err
			}
		}
		if _, err := r.confirmAll(ctx, false, func(_ *store.Tx, z *store.Zone) (bool, error) { return unseen[z.ID], nil }); err != nil {
			return false, err
		}
	}
}

// IdentityPageWithin is IdentityPage for the identities in a scope. It steps
// over the names that start like one of the scope's patterns and do not fit it.
func (c *Controller) IdentityPageWithin(ctx context.Context, scope config.Scope, prefix, after string, limit int) ([]IdentityStatus, error) {
	if scope.Unbounded() {
		return c.IdentityPage(ctx, prefix, after, limit)
	}
	const stride = 2000
	return c.statuses(ctx, func(tx *store.Tx) ([]*store.Identity, error) {
		var names []zone.Name
		for _, start := range scope.Prefixes() {
			for more := strings.HasPrefix(start, prefix) || strings.HasPrefix(prefix, start); more && len(names) < limit; {
				texts, err := tx.NamesAfter(max(start, prefix), after, stride)
				if err != nil {
					return nil, err
				}
				if more = len(texts) == stride; more {
					after = texts[stride-1]
				}
				for _, text := range slices.DeleteFunc(texts, func(text string) bool { return !scope.HasText(text) }) {
					name, err := zone.ParseName(text)
					if err != nil {
						return nil, err
					}
					names = append(names, name)
				}
			}
		}
		return tx.Identities(names[:min(len(names), limit)]...)
	})
}

// ConfiguredIdentities gives the identities of the configuration. Its cost does not depend on the fleet's size.
func (c *Controller) ConfiguredIdentities(ctx context.Context) ([]IdentityStatus, error) {
	return c.statuses(ctx, (*store.Tx).DeclaredIdentities)
}
