package controller

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Health is the state of every zone, and of keyzone itself.
type Health struct {
	Now         time.Time    `json:"now"`
	LastGoodRun time.Time    `json:"last_good_run,omitzero"`
	Zones       []ZoneStatus `json:"zones"`
	Problems    []string     `json:"problems,omitempty"`
}

// ZoneStatus is one zone as `status` shows it.
type ZoneStatus struct {
	Name zone.Name `json:"name"`
	// Provider is empty for a zone that keyzone serves.
	Provider string       `json:"provider,omitempty"`
	Removed  bool         `json:"removed,omitempty"`
	Serial   uint32       `json:"serial"`
	Counts   store.Counts `json:"identities"`

	Confirmed bool `json:"confirmed"`
	// Pending counts the unconfirmed RRsets, and Revocations those that remove a key.
	Pending     int      `json:"pending"`
	Revocations int      `json:"pending_revocations"`
	Lagging     []string `json:"lagging,omitempty"`
	Failure     string   `json:"failure,omitempty"`

	Signed bool `json:"signed"`
	// SigningUnknown is true if it could not be learned whether the provider signs the zone.
	SigningUnknown bool          `json:"signing_unknown,omitempty"`
	DNSSEC         *DNSSECStatus `json:"dnssec,omitempty"`

	// Problems fail `status --check`, and Notes do not.
	Problems []string `json:"problems,omitempty"`
	Notes    []string `json:"notes,omitempty"`
}

// DNSSECStatus is how keyzone signs a zone.
type DNSSECStatus struct {
	Denial dnssec.Denial   `json:"denial"`
	Keys   []ZoneKeyStatus `json:"keys"`
	// DS is what the parent should hold, in master-file form.
	DS []string `json:"ds"`
	// Expires is a time before which no signature runs out.
	Expires   time.Time `json:"signatures_expire,omitzero"`
	Rollovers []string  `json:"rollovers,omitempty"`
}

// ZoneKeyStatus is one key of a zone.
type ZoneKeyStatus struct {
	Role      dnssec.Role `json:"role"`
	Tag       uint16      `json:"tag"`
	Algorithm string      `json:"algorithm"`
	Published bool        `json:"published"`
	Signing   bool        `json:"signing"`
	Since     time.Time   `json:"since"`
}

// Health gives the state of every zone. Its cost does not depend on their sizes.
func (c *Controller) Health(ctx context.Context) (health Health, err error) {
	err = c.read(ctx, func(ch *change) error {
		health = Health{Now: ch.now, LastGoodRun: ch.head.LastGoodRun, Zones: []ZoneStatus{}}
		if ch.head.Latest.Sub(ch.now) > setBackTolerance {
			health.Problems = append(health.Problems, fmt.Sprintf(
				"the clock is behind a change made at %s; set it right, or run `keyzone apply --trust-clock` if it was wrong then", ch.head.Latest.Format(time.RFC3339)))
		}
		events, err := ch.tx.Events(1)
		if err != nil {
			return err
		}
		if len(events) > 0 && ch.now.Sub(events[0].At) > time.Hour {
			health.Problems = append(health.Problems, "the on_event hook has not taken an event of "+events[0].At.Format(time.RFC3339))
		}
		zones, err := ch.allZones()
		for i := 0; err == nil && i < len(zones); i++ {
			var status ZoneStatus
			status, err = zones[i].status()
			health.Zones = append(health.Zones, status)
		}
		return err
	})
	return health, err
}

func (z *zoneEdit) status() (status ZoneStatus, err error) {
	status = ZoneStatus{
		Name: z.Name(), Removed: z.Removed, Serial: z.Serial, Counts: z.Counts,
		Confirmed: !z.Unconfirmed(), Lagging: z.Lagging, Failure: z.Failure,
	}
	if z.Failure != "" {
		status.Problems = append(status.Problems, z.Failure)
	}
	if z.Unconfirmed() {
		if status.Pending, status.Revocations, err = z.ch.tx.CountPending(z.ID); err != nil {
			return status, err
		}
		what := "a change"
		if status.Revocations > 0 {
			what = "a revocation"
		}
		problem := fmt.Sprintf("%s is unconfirmed since %s", what, z.UnconfirmedSince.Format(time.RFC3339))
		status.Problems = append(status.Problems, strings.Join(append([]string{problem}, z.Lagging...), "; "))
	}
	if z.Removed {
		status.Notes = append(status.Notes, "no longer declared; it is dropped once its identities have drained")
	}
	switch {
	case !z.Config.Served():
		z.hostedStatus(&status)
	case z.Signing != nil:
		status.Signed = true
		err = z.signingStatus(&status)
	case !z.Config.Catalog:
		status.Notes = append(status.Notes, "not signed, so anyone on the path can forge its keys")
	}
	return status, err
}

func (z *zoneEdit) signingStatus(status *ZoneStatus) error {
	signing, now := &DNSSECStatus{Denial: z.Keyring.Denial}, z.ch.now
	status.DNSSEC = signing
	for _, key := range z.Keyring.Keys {
		signing.Keys = append(signing.Keys, ZoneKeyStatus{key.Role, key.Tag(), key.Algorithm().String(), key.Published, key.Signing, key.Since})
	}
	signing.DS = MasterLines(z.Keyring.DS(z.Name(), z.Signing.Settings))
	for _, roll := range z.Keyring.Rollovers {
		signing.Rollovers = append(signing.Rollovers, fmt.Sprintf("%s: %s; %s", roll.Title(), roll.Done(), z.waitsFor(roll, signing.DS)))
	}
	status.Notes = append(status.Notes, signing.Rollovers...)
	if note := z.unsigningNote(); note != "" {
		status.Notes = append(status.Notes, note)
	}
	shortest := min(z.Signing.IdentityLifetime, z.Signing.SignatureLifetime)
	expires, err := z.tree.FirstExpiry(shortest / 2)
	if err != nil || !expires.Set {
		return err
	}
	signing.Expires = expires.At
	refresh, err := z.tree.NextRefresh()
	if expires.At.Before(now) {
		status.Problems = append(status.Problems, "signatures expired at "+expires.At.Format(time.RFC3339)+"; run `keyzone rotate`")
	} else if now.Sub(refresh.At) > min(shortest/10, time.Hour) {
		status.Problems = append(status.Problems, "re-signing is overdue, and signatures expire at "+expires.At.Format(time.RFC3339)+"; run `keyzone rotate`")
	}
	return err
}

func (z *zoneEdit) waitsFor(roll dnssec.Rollover, ds []string) string {
	switch {
	case !roll.Seen.IsZero():
		return "waiting for caches until " + roll.Seen.Add(roll.Wait).Format(time.RFC3339)
	case z.Sweep.Running:
		return "signing the zone"
	case !roll.NeedsParent():
		return "waiting for every nameserver to show it"
	case z.Delegation.Parent != 0:
		return "waiting for the parent's nameservers to show it"
	}
	text := "at the registrar, replace the DS with: " + strings.Join(ds, " and ")
	if z.Parent.Problem != "" {
		text += " (the parent could not be checked: " + z.Parent.Problem + ")"
	}
	return text
}

func (z *zoneEdit) unsigningNote() string {
	at, unsigning := z.unsignTime()
	switch {
	case unsigning:
		return "the parent's DS is gone; signing stops once caches have forgotten it, at " + at.Format(time.RFC3339)
	case z.Config.DNSSEC != nil && !z.Signing.Withdraw:
		return ""
	case z.Parent.Problem != "":
		return "DNSSEC is being withdrawn, but the parent could not be checked: " + z.Parent.Problem
	case z.Parent.GoneSince.IsZero():
		return "DNSSEC is being withdrawn: the parent still holds the DS; if it does not follow CDS, remove the DS at the registrar"
	}
	return "the parent's DS is gone; it is now safe to write `dnssec: false`"
}

func compareNames(a, b zone.Name) int { return strings.Compare(a.Bare(), b.Bare()) }
