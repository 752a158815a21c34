package rotation

import (
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

const (
	// renewBefore is how long before a record's expiry it is moved on.
	renewBefore = 21 * day
	// expiryGrace is how far past its planned end a rotating key's expiry lies,
	// so that a late rotation does not cut a signer off.
	expiryGrace = 30 * day
	// clockMargin keeps ApertoID's exp inside its limit for a verifier whose clock is slow.
	clockMargin = time.Hour
)

// Expiry gives the expiry that a key's record should state if it is written at
// now; the zero time means none.
func Expiry(id *selectors.Identity, key *selectors.Key, now time.Time) time.Time {
	fixed, rolling := id.Spec.Tags.Expires, rollingExpiry(id, key, now)
	if rolling.IsZero() || !fixed.IsZero() && fixed.Before(rolling) {
		return fixed
	}
	return rolling.Truncate(time.Second)
}

func rollingExpiry(id *selectors.Identity, key *selectors.Key, now time.Time) time.Time {
	switch {
	case key.Custody == selectors.NoKey:
	case id.Spec.Protocol == records.ProtocolApertoID:
		return now.Add(records.ApertoIDMaxLifetime - clockMargin)
	case id.Spec.Protocol == records.ProtocolUASI && id.Spec.Rotate != "" && id.Spec.Tags.Expires.IsZero():
		replaced := now
		if schedule, err := ParseSchedule(id.Spec.Rotate); err == nil && key.State != selectors.Draining {
			since := key.Activated
			if since.IsZero() {
				since = now
			}
			if planned := schedule.After(since); planned.After(now) {
				replaced = planned
			}
		}
		return replaced.Add(time.Duration(id.Spec.TTL)*time.Second + id.Spec.Drain + expiryGrace)
	}
	return time.Time{}
}

// renewal gives the time at which a key's stated expiry has to change.
func renewal(id *selectors.Identity, key *selectors.Key, now time.Time) (time.Time, bool) {
	want, fixed := Expiry(id, key, now), id.Spec.Tags.Expires
	switch {
	case !key.Live() || key.Tags != nil:
		return time.Time{}, false
	case want.Equal(fixed):
		return time.Time{}, !key.Expires.Equal(fixed)
	case key.Expires.IsZero():
		return time.Time{}, true
	}
	return key.Expires.Add(-renewBefore), true
}
