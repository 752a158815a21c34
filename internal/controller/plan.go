package controller

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// Op is what a plan does to one thing.
type Op string

// The operations.
const (
	Add    Op = "add"
	Change Op = "change"
	Remove Op = "remove"
	// Do is work that is due whatever the configuration says.
	Do Op = "due"
)

// Item is one line of a plan.
type Item struct {
	Op     Op        `json:"op"`
	Kind   string    `json:"kind"` // settings, zone, record or identity
	Name   zone.Name `json:"name,omitempty"`
	Detail string    `json:"detail,omitempty"`
}

// Plan is what apply would do. Apply makes the same plan, and then runs its actions.
type Plan struct {
	Items    []Item         `json:"changes"`
	Findings []lint.Finding `json:"findings"`
	Warnings []string       `json:"warnings"`
	// Unread says which providers' zones could not be read, so that their drift is not known.
	Unread []error `json:"-"`

	actions []func() error
}

// ApplyOptions lifts safeguards.
type ApplyOptions struct {
	AllowDeletes bool
	// NoParentDS is the operator's word that no parent has, or lately had, a DS for the zones that are to be unsigned.
	NoParentDS bool
	TrustClock bool
}

// planner compares a declaration with the state. It alters nothing until the plan's actions run.
type planner struct {
	*change
	Plan
	declaration *Declaration
	options     ApplyOptions
	// homes holds the declared zones that can hold identities, and old every stored zone.
	homes, old map[zone.Name]*zoneEdit
	// inlineSteps counts the identities that took their steps in the transaction itself.
	inlineSteps int
	// redeclared is true if a zone came, went or changed, which can alter the delegation of any other.
	redeclared bool
	// relocated is true if the configuration is in another folder than before, as in a copy.
	relocated bool
}

func (ch *change) plan(declaration *Declaration, options ApplyOptions) (*planner, error) {
	p := &planner{change: ch, declaration: declaration, options: options, homes: map[zone.Name]*zoneEdit{}, old: map[zone.Name]*zoneEdit{}}
	p.Plan = Plan{Items: []Item{}, Warnings: []string{}}
	for _, step := range []func() error{p.planSettings, p.planZones, p.planIdentities, p.planZoneRemovals} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *planner) note(op Op, kind string, name zone.Name, detail string) {
	p.Items = append(p.Items, Item{op, kind, name, detail})
}

func (p *planner) then(action func() error) { p.actions = append(p.actions, action) }

func (p *planner) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

// Plan gives what Apply and Run would do, and writes nothing.
func (c *Controller) Plan(ctx context.Context, declaration *Declaration, options ApplyOptions) (*Plan, error) {
	findings, err := c.vet(ctx, declaration, options)
	if err != nil {
		return nil, err
	}
	var plan Plan
	err = c.read(ctx, func(ch *change) error {
		options.AllowDeletes = true // the plan shows them, and warns
		p, err := ch.plan(declaration, options)
		if err != nil {
			return err
		}
		if err := p.planDueWork(); err != nil {
			return err
		}
		plan = p.Plan
		return nil
	})
	if err == nil {
		err = c.planDrift(ctx, declaration, &plan)
	}
	plan.Findings = findings
	return &plan, err
}

// Apply stores a declaration, all of it or nothing. Run then publishes it.
func (c *Controller) Apply(ctx context.Context, declaration *Declaration, options ApplyOptions) (*Plan, error) {
	findings, err := c.vet(ctx, declaration, options)
	if err != nil {
		return nil, err
	}
	if err := CheckSecrets(declaration.Config); err != nil {
		return nil, err
	}
	var plan Plan
	err = c.write(ctx, store.Ordinary, func(ch *change) error {
		if options.TrustClock {
			if err := ch.trustClock(); err != nil {
				return err
			}
		}
		p, err := ch.plan(declaration, options)
		for i := 0; err == nil && i < len(p.actions); i++ {
			err = cmp.Or(p.actions[i](), ch.tx.Interrupted())
		}
		if err != nil {
			return err
		}
		plan = p.Plan
		if err := p.finishZones(); err != nil {
			return err
		}
		return ch.checkMaster()
	})
	plan.Findings = findings
	return &plan, err
}

func (p *planner) planSettings() error {
	cfg := p.declaration.Config
	stored, err := p.tx.Settings()
	if err != nil {
		return err
	}
	p.relocated = stored.Dir != cfg.Settings.Dir
	if changed := differences(stored, cfg.Settings); len(changed) > 0 {
		if shown := slices.DeleteFunc(changed, func(key string) bool { return key == "dir" }); len(shown) > 0 {
			p.note(Change, "settings", "", strings.Join(shown, ", "))
		}
		p.then(func() error { return p.tx.PutSettings(cfg.Settings) })
	}
	p.then(func() error { return p.sealLiterals(cfg) })
	return nil
}

// sealLiterals keeps the secrets that are written in the file itself under the
// master key, so that the stored declaration holds none.
func (ch *change) sealLiterals(cfg *config.Config) error {
	stale, err := ch.tx.SecretNames("setting/")
	if err != nil {
		return err
	}
	for _, secret := range cfg.Secrets() {
		if secret.Sealed == "" {
			continue
		}
		stale = slices.DeleteFunc(stale, func(name string) bool { return name == secret.Sealed })
		if old, err := ch.unseal(secret.Sealed); err == nil && string(old) == secret.Literal {
			continue
		}
		if err := ch.seal(secret.Sealed, []byte(secret.Literal)); err != nil {
			return err
		}
		ch.head.Layout = ch.head.Commit + 1
	}
	for _, name := range stale {
		// A provider's token outlasts its declaration, for as long as its zone drains.
		if !strings.HasPrefix(name, "setting/provider/") {
			if err := ch.tx.EraseSecret(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// differences names the fields in which the stored forms of two values differ.
func differences[T any](a, b T) []string {
	encodedA, _ := json.Marshal(a) // these types always marshal
	encodedB, _ := json.Marshal(b)
	if bytes.Equal(encodedA, encodedB) {
		return nil
	}
	var fieldsA, fieldsB map[string]json.RawMessage
	_, _ = json.Unmarshal(encodedA, &fieldsA), json.Unmarshal(encodedB, &fieldsB)
	names := slices.Concat(slices.Collect(maps.Keys(fieldsA)), slices.Collect(maps.Keys(fieldsB)))
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return bytes.Equal(fieldsA[name], fieldsB[name]) })
}

// needsAllowDeletes refuses a large loss unless the operator has allowed it.
func (p *planner) needsAllowDeletes(format string, args ...any) error {
	if !p.options.AllowDeletes {
		return fault.Input(fmt.Errorf(format, args...), "nothing was changed; if this is meant, run `keyzone apply --allow-deletes`")
	}
	p.warn(format+"; apply needs --allow-deletes for that", args...)
	return nil
}
