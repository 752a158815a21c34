package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/selectors"
)

// Check lints what the declaration would publish. It fails if a zone could not be served.
func (d *Declaration) Check(options lint.Options) ([]lint.Finding, error) {
	if d.findings != nil {
		return d.findings, nil
	}
	for _, z := range d.Zones {
		fatal := lint.Unservable(z)
		if z.Comments != nil { // no comment lets a private key through
			z.Comments = nil
			fatal = lint.Check(options, z)
		}
		if err := refuseUnservable(fatal); err != nil {
			return nil, err
		}
	}
	findings := lint.Check(options, d.Zones...)
	if err := refuseUnservable(findings); err != nil {
		return nil, err
	}
	d.findings = append([]lint.Finding{}, findings...)
	return d.findings, nil
}

// vet makes the checks that need no transaction.
func (c *Controller) vet(ctx context.Context, declaration *Declaration, options ApplyOptions) ([]lint.Finding, error) {
	findings, err := declaration.Check(lint.Options{At: c.Now()})
	for _, z := range declaration.Config.Zones {
		if err == nil && z.DNSSEC == nil && !options.NoParentDS {
			err = c.refuseUnsigning(ctx, z, declaration.Config.Settings)
		}
	}
	return findings, err
}

const safeUnsigning = "first write `dnssec: {withdraw: true}` and apply: that asks the parent to remove the DS (RFC 8078), or remove it at the registrar; " +
	"once `keyzone status` says that the DS is gone, write `dnssec: false`"

// refuseUnsigning keeps a signed zone signed while its parent may hold a DS,
// since every validating resolver would otherwise reject it.
func (c *Controller) refuseUnsigning(ctx context.Context, declared config.Zone, settings config.Settings) error {
	var stored *store.Zone
	err := c.store.Read(ctx, func(tx *store.Tx) (err error) {
		stored, err = tx.Zone(declared.Name)
		return err
	})
	if err != nil || stored == nil || stored.Config.DNSSEC == nil {
		return err
	}
	if len(declared.Parent) == 0 {
		declared.Parent = stored.Config.Parent
	}
	switch look := c.lookAtParent(ctx, declared, settings.Resolver); {
	case look.err != nil:
		return declared.At.Blame(fmt.Errorf("DNSSEC stays on for %s, since it is not known whether the parent holds a DS: %w", declared.Name.Bare(), look.err),
			"name the parent's servers under `parent:`, or pass --no-parent-ds if there never was one. If there is a DS, "+safeUnsigning)
	case look.hasDS():
		return declared.At.Blame(fmt.Errorf("DNSSEC stays on for %s, since the parent holds a DS and resolvers would reject the unsigned zone", declared.Name.Bare()), safeUnsigning)
	}
	return nil
}

// CheckSecrets finds a missing secret or token before anything is stored.
func CheckSecrets(cfg *config.Config) error {
	for _, secret := range cfg.Secrets() {
		if _, err := secret.Reveal(nil); err != nil {
			return secret.At.Blame(err, fault.Hint(err))
		}
	}
	for _, key := range cfg.Settings.TSIG {
		if _, err := key.Reveal(nil); err != nil {
			return key.Secret.At.Blame(err, "make one with `openssl rand -base64 32`")
		}
	}
	var checked []selectors.Token
	checkToken := func(token selectors.Token, at config.Position) error {
		if token == (selectors.Token{}) || slices.Contains(checked, token) {
			return nil
		}
		checked = append(checked, token)
		if err := keystore.CheckToken(token); err != nil {
			return at.Blame(err, fault.Hint(err))
		}
		return nil
	}
	var err error
	for _, z := range cfg.Zones {
		if !z.Served() {
			if _, err := z.Provider.Expand(); err != nil {
				return z.At.Blame(err, fault.Hint(err))
			}
		}
		if z.DNSSEC != nil {
			err = errors.Join(err, checkToken(z.DNSSEC.Token, z.At))
		}
	}
	for i := 0; err == nil && i < len(cfg.Identities); i++ {
		err = checkToken(cfg.Identities[i].Spec.Token, cfg.Identities[i].At)
	}
	return err
}

// refuseUnservable gives the first finding that keeps a zone from being served, as an error.
func refuseUnservable(findings []lint.Finding) error {
	at := slices.IndexFunc(findings, func(finding lint.Finding) bool { return finding.Unservable || finding.Rule == privateKeyRule })
	if at < 0 {
		return nil
	}
	return fault.Input(errors.New(findings[at].String()), "nothing was changed; `keyzone lint` lists every finding")
}

// privateKeyRule is the one finding that stops a zone that could be served: publishing cannot be undone.
const privateKeyRule = "private-key"
