package dnssec

import (
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Rollover is a key change under way. Each of its stages changes the zone, is
// seen on every server, and then waits for caches.
type Rollover struct {
	Kind  string `json:"kind"` // zsk, ksk, csk, algorithm, or signing for a zone that was unsigned
	Stage int    `json:"stage"`
	// Version is the first zone version that holds the whole of the stage's change.
	Version int64 `json:"version,omitempty"`
	// Seen is when every server had that version, or every parent server the DS.
	Seen time.Time `json:"seen,omitzero"`
	// Wait is how long caches need from then.
	Wait time.Duration `json:"wait,omitempty"`
	// DSTTL is the longest TTL that the parent's DS has had during the rollover.
	DSTTL uint32 `json:"ds_ttl,omitempty"`
}

// Facts is what the caller knows of the zone at one moment.
type Facts struct {
	Origin zone.Name
	Now    time.Time
	// Whole is true when every node follows the keyring as it stands.
	Whole bool
	// Version is the latest zone version, and Confirmed the latest that every server has shown.
	Version, Confirmed int64
	// DNSKEYTTL and MaxTTL are the longest that caches may still keep the
	// DNSKEY set, and any set.
	DNSKEYTTL, MaxTTL uint32
	// Parent holds the DS set that each of the parent's servers gave just now.
	// It is nil if they were not asked, or one did not answer.
	Parent []zone.RRset
}

// Advance takes the next step that is safe, and describes it; "" means that
// there is none. The caller applies each step to the zone before it asks again.
func (r *Keyring) Advance(settings Settings, facts Facts, maker KeyMaker) (string, error) {
	if len(r.Keys) == 0 {
		if !facts.Whole { // links of an earlier chain may be left, and would be built on
			return "", nil
		}
		r.Denial = settings.Denial
		return r.begin(kindSigning, settings, facts, maker)
	}
	if step := r.switchDenial(r.DenialFor(settings), facts.Whole); step != "" {
		return step, nil
	}
	for i := range r.Rollovers {
		if r.stageOver(&r.Rollovers[i], settings, facts) {
			return r.nextStage(i), nil
		}
	}
	for _, kind := range startedKinds {
		if at, ok := r.startTime(kind, settings); ok && !at.After(facts.Now) {
			return r.begin(kind, settings, facts, maker)
		}
	}
	return "", nil
}

// startedKinds are the rollovers that a signed zone can start, the most far-reaching first.
var startedKinds = []string{kindAlgorithm, kindCSK, kindZSK, kindKSK}

// startTime is when a rollover of one kind is due, if it can start at all.
// ZSK and KSK rollovers run side by side, so a slow parent holds up only its own.
func (r *Keyring) startTime(kind string, settings Settings) (time.Time, bool) {
	otherAlgorithm := slices.ContainsFunc(r.Keys, func(key Key) bool { return key.Algorithm() != settings.Algorithm })
	if kind == kindAlgorithm {
		return time.Time{}, otherAlgorithm && len(r.Rollovers) == 0
	}
	if settings.Combined != (kind == kindCSK) {
		return time.Time{}, false
	}
	roles := rolesOf(kind)
	needed := func(role Role) bool { return slices.Contains(roles, role) }
	for _, roll := range r.Rollovers {
		if slices.ContainsFunc(rolesOf(roll.Kind), needed) {
			return time.Time{}, false
		}
	}
	if otherAlgorithm && len(r.Rollovers) == 0 || needed(KSK) && settings.Withdraw {
		return time.Time{}, false
	}
	if slices.ContainsFunc(r.Requested, needed) || kind == kindCSK && !r.combined() {
		return time.Time{}, true
	}
	lifetime := settings.ZSKLifetime
	if needed(KSK) {
		lifetime = settings.KSKLifetime
	}
	at := slices.IndexFunc(r.Keys, func(key Key) bool { return key.Role == roles[0] && key.Signing })
	if at < 0 || lifetime == 0 {
		return time.Time{}, false
	}
	return r.Keys[at].Since.Add(lifetime), true
}

func (r *Keyring) begin(kind string, settings Settings, facts Facts, maker KeyMaker) (string, error) {
	var err error
	old, roles := len(r.Keys), rolesOf(kind)
	if len(roles) == 1 {
		err = r.addKeys(maker, r.Keys[0].Algorithm(), facts.Now, roles...) // a change of algorithm waits for its own rollover
	} else {
		err = r.addPair(maker, settings, facts.Now)
	}
	if err != nil {
		return "", err
	}
	for i := range r.Keys[:old] {
		r.Keys[i].Leaving = r.Keys[i].Leaving || slices.Contains(roles, r.Keys[i].Role)
	}
	r.Requested = slices.DeleteFunc(r.Requested, func(role Role) bool { return slices.Contains(roles, role) })
	r.Rollovers = append(r.Rollovers, Rollover{Kind: kind, Stage: -1})
	return r.nextStage(len(r.Rollovers) - 1), nil
}

func (r *Keyring) nextStage(at int) string {
	roll := &r.Rollovers[at]
	*roll = Rollover{Kind: roll.Kind, Stage: roll.Stage + 1, DSTTL: roll.DSTTL}
	stage := roll.stage()
	r.each(func(key *Key) {
		if slices.Contains(rolesOf(roll.Kind), key.Role) {
			stage.change(key)
		}
	})
	step := fmt.Sprintf("%s: %s", roll.Title(), stage.done)
	if stage.gate == finished {
		r.Keys = slices.DeleteFunc(r.Keys, func(key Key) bool {
			gone := key.Leaving && !key.Published && !key.Signing
			if gone {
				r.retire(key)
			}
			return gone
		})
		r.Rollovers = slices.Delete(r.Rollovers, at, at+1)
	}
	return step
}

// stageOver notes how far a stage has come, and reports whether its wait has ended.
func (r *Keyring) stageOver(roll *Rollover, settings Settings, facts Facts) bool {
	for _, set := range facts.Parent {
		roll.DSTTL = max(roll.DSTTL, set.TTL)
	}
	awaited := roll.stage().gate
	if awaited == dataSigned {
		return facts.Whole
	}
	ttl := map[gate]uint32{dnskeyCached: facts.DNSKEYTTL, dataCached: facts.MaxTTL, dsCached: roll.DSTTL}[awaited]
	// A cache still answers in the second in which a TTL reaches 0.
	roll.Wait = max(roll.Wait, time.Duration(ttl)*time.Second+max(settings.PropagationDelay, time.Second))
	if roll.Version == 0 && (facts.Whole || awaited != dataCached) {
		roll.Version = facts.Version
	}
	seen := roll.Version != 0 && facts.Confirmed >= roll.Version
	if awaited == dsCached {
		if facts.Parent == nil {
			return false // also at the end of the wait: the parent may have gone back
		}
		if seen = seen && r.parentIsReady(roll.Kind, settings, facts); !seen {
			roll.Seen = time.Time{}
		}
	}
	if seen && roll.Seen.IsZero() {
		roll.Seen = facts.Now
	}
	return !roll.Seen.IsZero() && !facts.Now.Before(roll.Seen.Add(roll.Wait))
}

// Next is when time alone next brings a step. A stage that waits for servers or
// for the parent has no such time.
func (r *Keyring) Next(settings Settings) (next time.Time, ok bool) {
	consider := func(at time.Time) {
		if !ok || at.Before(next) {
			next, ok = at, true
		}
	}
	for _, roll := range r.Rollovers {
		if !roll.Seen.IsZero() {
			consider(roll.Seen.Add(roll.Wait))
		}
	}
	for _, kind := range startedKinds {
		if at, due := r.startTime(kind, settings); due {
			consider(at)
		}
	}
	return next, ok
}

// Postpone moves running waits after the clock has jumped ahead by step.
func (r *Keyring) Postpone(step time.Duration, now time.Time) {
	for i := range r.Rollovers {
		if roll := &r.Rollovers[i]; !roll.Seen.IsZero() {
			if roll.Seen = roll.Seen.Add(step); roll.Seen.After(now) {
				roll.Seen = now
			}
		}
	}
}
