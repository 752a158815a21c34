package change

import (
	"slices"
	"time"

	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// The trail and the hook hear of an outage when it begins and when it ends, however its cause is worded in between.

// fail notes why an identity is stuck, and when to try again.
func (ch *Change) fail(id *Identity, cause error, retry time.Time) {
	if !id.Outage {
		ch.Audit("failed", id.Name, cause.Error(), "")
		ch.Event("failed", id.Name, cause.Error())
	}
	id.Failure, id.Outage, id.Stuck, id.dirty = &selectors.Failure{Cause: cause.Error(), RetryAt: retry}, true, true, true
}

// Succeed notes that a step of an identity has worked, which ends its outage if it had one.
func (ch *Change) Succeed(id *Identity) {
	if id.Outage {
		ch.recovered(id.Name)
	}
	id.Failure, id.Outage = nil, false
}

// Fail notes why work on the zone has failed.
func (z *Zone) Fail(cause error) {
	if head := z.ch.Head; !slices.Contains(head.Failing, z.ID) {
		head.Failing, z.dirty = append(head.Failing, z.ID), true
		z.ch.Audit("failed", z.Name(), cause.Error(), "")
		z.ch.Event("failed", z.Name(), cause.Error())
	}
	if z.Failure != cause.Error() {
		z.Failure, z.dirty = cause.Error(), true
	}
}

// Succeed ends the zone's outage.
func (z *Zone) Succeed() {
	if head := z.ch.Head; slices.Contains(head.Failing, z.ID) {
		head.Failing, z.Failure, z.dirty = slices.DeleteFunc(head.Failing, func(id int64) bool { return id == z.ID }), "", true
		z.ch.recovered(z.Name())
	}
}

func (ch *Change) recovered(name zone.Name) {
	ch.Audit("recovered", name, "", "")
	ch.Event("recovered", name, "")
}
