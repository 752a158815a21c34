package shared

import (
	"fmt"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/backup"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/testenv"
)

func TestRevocationsHoldAndKeysKeepWorkingWhileOthersEdit(t *testing.T) {
	seeds := uint64(1)
	if testenv.Long() {
		seeds = 16
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, seed)
			for range 20 {
				w.living()
				oneOf(w, []func(){w.rotate, w.move, w.move, w.plainRevocation, w.leadElsewhere, w.leadElsewhere, w.refuse, w.rollBack})()
				w.wait(w.random.IntN(4), true)
			}
		})
	}
}

func (w *world) rotate() { w.giveKey(w.living()) }

// move takes the next step: a new host in the configuration, or once that has all, in the registry.
func (w *world) move() {
	if w.declared == w.delegated {
		w.declared = oneOf(w, w.hosts)
		w.tell("the zone is declared at " + w.declared.name)
		w.apply()
	} else if w.apply() {
		w.delegate()
	}
}

func (w *world) plainRevocation() { w.mustRevoke(w.living()) }

// mustRevoke keeps the property from holding only because nothing is ever confirmed.
func (w *world) mustRevoke(a *agent) {
	if !w.revoke(a) {
		w.T.Fatalf("nothing leads to the key of %s, yet: %+v", a.label, w.Revoke(a.name()))
	}
}

// leadElsewhere has someone put a way to a copy of an agent's keys in the place of its records.
func (w *world) leadElsewhere() {
	a, at := w.living(), w.delegated.provider
	if at == nil {
		return
	}
	var copied strings.Builder
	for _, value := range statetest.Values(at, a.name()) {
		fmt.Fprintf(&copied, "$NAME %d TXT %q\n", oneOf(w, []int{10, 2000}), value)
	}
	copyAt := func(host *statetest.Host, name string) { host.Put(strings.ReplaceAll(copied.String(), "$NAME", name)) }
	owner, way := a.name(), "CNAME "+a.label+".copies.com."
	copyAt(w.copies, a.label)
	switch w.random.IntN(4) {
	case 0:
		owner = "*._saip.example.com"
	case 1:
		way = "CNAME hop-" + a.label + ".copies.com."
		w.copies.Put("hop-" + a.label + " 2500 CNAME " + a.label)
	case 2:
		way = "NS ns." + a.label + ".test."
		copyAt(w.Host("ns."+a.label+".test", a.name()), "@")
	}
	w.tell("someone puts " + owner + " " + way)
	at.Drop(a.name())
	at.Put(fmt.Sprintf("%s. %d %s", owner, oneOf(w, []int{10, 1500}), way))
	w.wait(w.random.IntN(3), false)
	w.revoke(a)
	w.wait(w.random.IntN(4), true)
	w.tell("someone removes it")
	at.Drop(owner)
	w.mustRevoke(a)
}

func (w *world) refuse() {
	a, at := w.living(), oneOf(w, []*host{w.declared, w.delegated}).provider
	if at == nil {
		return
	}
	w.tell("a provider refuses " + a.label)
	at.Refuse(a.name(), true)
	w.revoke(a)
	w.wait(w.random.IntN(3), true)
	w.plainRevocation()
	w.rotate()
	w.wait(w.random.IntN(3), true)
	at.Refuse(a.name(), false)
	w.mustRevoke(a)
}

// rollBack loses a revocation with the state that made it.
func (w *world) rollBack() {
	a := w.living()
	putBack := w.Snapshot()
	w.mustRevoke(a)
	w.wait(w.random.IntN(3), false)
	w.tell("the state goes back")
	putBack()
	w.wait(w.random.IntN(4), true)
	if w.random.IntN(2) == 0 {
		w.plainRevocation()
	}
	w.tell("the operator recovers")
	w.Check(w.Scheduler.Compare(w.T.Context()))
	_, err := backup.Recover(w.T.Context(), w.State, backup.RecoverOptions{RevokeAbsent: true, Agree: func(*backup.Recovery) error { return nil }})
	w.Check(err)
	w.Run()
}
