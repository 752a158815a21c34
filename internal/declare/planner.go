package declare

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Op is what a plan does to one thing.
type Op string

// The operations.
const (
	Add    Op = "add"
	Alter  Op = "change"
	Remove Op = "remove"
	// Do is work that is due whatever the configuration says.
	Do Op = "due"
)

// Item is one line of a plan.
type Item struct {
	Op     Op        `json:"op"`
	Kind   string    `json:"kind"` // settings, zone, record, identity or drift
	Name   zone.Name `json:"name,omitempty"`
	Detail string    `json:"detail,omitempty"`
}

// Options lifts safeguards.
type Options struct {
	AllowDeletes bool
	// ListAll names every record that is added, however many there are.
	ListAll bool
	// NoParentDS is the operator's word that no parent has, or lately had, a DS for the zones that are to be unsigned.
	NoParentDS bool
	// IgnoreParentDS lets a zone start with keys that its parent's DS does not match.
	IgnoreParentDS bool
	// Arrivals holds what DNS shows of the zones that are new to keyzone's server.
	Arrivals map[zone.Name]Arrival
	// StateFolder holds the delivered keys that name no folder of their own.
	StateFolder string
	// Taken holds the names at which a provider has a record that a new one would spoil.
	Taken map[zone.Name]bool
	// Listings holds the providers' zones in which a key is to be adopted, or to stand at a domain below the apex.
	Listings map[zone.Name]Listing
}

// Planner compares a declaration with the state. It alters nothing until CarryOut.
type Planner struct {
	*change.Change
	Items    []Item
	Warnings []string
	// Refused says which names are left out, and why. The rest of the declaration goes ahead.
	Refused []error

	actions     []func() error
	declaration *Declaration
	options     Options
	// homes holds the declared zones that can hold identities, and old every stored zone.
	homes, old map[zone.Name]*change.Zone
	// written holds the records that the zones' files have at names for keys.
	written map[zone.Name][]zone.RRset
	// identities holds the declared identities of the state, once they are read.
	identities []*change.Identity
	adoptions  map[zone.Name]*adoption
	// adopted holds the fingerprints of the keys that are or were taken over, by their record's name.
	adopted map[zone.Name][]string
	// moving holds the zones whose row in homes is about to take over from the one in old.
	moving map[zone.Name]bool
	// inlineSteps counts the identities that took their steps in the transaction itself.
	inlineSteps int
	// redeclared is true if a zone came, went or changed, which can alter the delegation of any other.
	redeclared bool
	// relocated is true if the configuration is in another folder than before, as in a copy.
	relocated bool
}

func newPlanner(ch *change.Change, declaration *Declaration, options Options) (*Planner, error) {
	p := &Planner{
		Change: ch, Items: []Item{}, Warnings: []string{}, declaration: declaration, options: options,
		homes: map[zone.Name]*change.Zone{}, old: map[zone.Name]*change.Zone{}, moving: map[zone.Name]bool{}, written: map[zone.Name][]zone.RRset{},
		adoptions: map[zone.Name]*adoption{}, adopted: map[zone.Name][]string{},
	}
	stored, err := ch.AllZones()
	for _, z := range stored {
		if z.Leaving == nil {
			p.old[z.Name()] = z
		}
	}
	return p, err
}

// Compare lists how a declaration differs from the state.
func Compare(ch *change.Change, declaration *Declaration, options Options) (*Planner, error) {
	p, err := newPlanner(ch, declaration, options)
	for _, step := range []func() error{p.planSettings, p.planAdoptions, p.planZones, p.planIdentities, p.planZoneRemovals} {
		if err == nil {
			err = step()
		}
	}
	return p, err
}

// CarryOut makes the edits that were listed. Complete must follow.
func (p *Planner) CarryOut() (err error) {
	for i := 0; err == nil && i < len(p.actions); i++ {
		err = cmp.Or(p.actions[i](), p.Tx.Interrupted())
	}
	return err
}

// Complete signs and delegates the zones that were altered.
func (p *Planner) Complete() error {
	var zones []*change.Zone
	for _, declared := range p.declaration.Config.Zones {
		if z := p.homes[declared.Name]; z != nil {
			zones = append(zones, z)
		}
	}
	return p.CompleteZones(zones, p.redeclared)
}

// homeOf gives the declared zone that is the longest suffix of name, or nil.
func (p *Planner) homeOf(name zone.Name) *change.Zone { return config.HomeIn(p.homes, name) }

// HomeFor gives the zone that is to publish an identity, or nil.
func (p *Planner) HomeFor(spec selectors.Spec) *change.Zone {
	if spec.Home() == "" {
		return p.NoZone()
	}
	return p.homeOf(spec.Home())
}

func (p *Planner) note(op Op, kind string, name zone.Name, detail string) {
	p.Items = append(p.Items, Item{op, kind, name, detail})
}

func (p *Planner) then(action func() error) { p.actions = append(p.actions, action) }

func (p *Planner) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

func (p *Planner) planSettings() error {
	cfg := p.declaration.Config
	stored, err := p.Tx.Settings()
	if err != nil {
		return err
	}
	p.relocated = stored.Dir != cfg.Settings.Dir
	if changed := fields.Differing(stored.InOrder(), cfg.Settings.InOrder()); len(changed) > 0 {
		if shown := slices.DeleteFunc(changed, func(key string) bool { return key == "dir" || key == "public" }); len(shown) > 0 {
			p.note(Alter, "settings", "", strings.Join(shown, ", "))
		}
		p.then(func() error { return p.Tx.PutSettings(cfg.Settings) })
	}
	p.then(func() error { return p.SealLiterals(cfg) })
	return nil
}

// needsAllowDeletes refuses a large loss unless the operator has allowed it.
func (p *Planner) needsAllowDeletes(format string, args ...any) error {
	if !p.options.AllowDeletes {
		return fault.Input(fmt.Errorf(format, args...), "nothing was changed; if this is meant, run `keyzone apply --allow-deletes`")
	}
	p.warn(format+"; apply needs --allow-deletes for that", args...)
	return nil
}
