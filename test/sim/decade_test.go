package sim

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/zone"
)

const decadeConfig = `
tsig: {xfer: {secret: c2ltdWxhdGlvbg==}}
zones:
  example.com:
    nameservers: [ns1.example.net]
    negative_ttl: %[1]d
    dnssec: {signature_lifetime: 120d, identity_signature_lifetime: 100d, zsk_lifetime: 200d, propagation_delay: 0}
    transfer: {tsig: xfer, notify: ["127.0.0.1:5301", "127.0.0.1:5302"]}
domains:
  example.com:
    saip:
      agents:
        overlapping: {rotate: 170d, ttl: %[2]d, drain: 2h}
        replaced: {rotate: 290d, ttl: %[2]d, drain: 2h, overlap: false}
    uasi:
      keys:
        dated: {rotate: 130d, ttl: %[2]d, drain: 2h, algorithm: %[3]s}
    apertoid:
      agents:
        vouching: {url: "https://example.com/a", rotate: 230d, ttl: 3600, drain: 2h}
    dkim:
      keys:
        ring: {algorithm: ed25519, labels: [s1, s2, s3], rotate: "0 3 1 */6 *", ttl: %[2]d, drain: 2h}
`

// inFlight is the configured drain: how long after it is signed a message may be verified.
const inFlight = 2 * time.Hour

// signer is the holder of one identity's delivery folder.
type signer struct {
	name    zone.Name
	inPlace bool
	tenures []*tenure
}

// tenure is the time for which a signer had one key.
type tenure struct {
	record      zone.Name
	key         []byte
	from, until time.Time
	// first is true for a key that had no predecessor in service.
	first bool
}

// stolen is a revocation, with the bounds that it printed, in true time.
type stolen struct {
	at                       time.Time
	keys                     []*tenure
	cachedUntil, signedUntil time.Time
}

type decade struct {
	*world
	random  *rand.Rand
	signers []*signer
	thefts  []*stolen
	// sabotage, if set, damages each identity's stored state after each command.
	sabotage func(*store.Identity)
	crashes  int
}

func newDecade(t *testing.T, seed uint64) *decade {
	d := &decade{world: newWorld(t), random: rand.New(rand.NewPCG(seed, 1))}
	for name, inPlace := range map[string]bool{"overlapping._saip": false, "replaced._saip": true, "dated._uasi": false, "vouching._apertoid": true, "ring._domainkey": false} {
		d.signers = append(d.signers, &signer{name: mustName(name + ".example.com"), inPlace: inPlace})
	}
	slices.SortFunc(d.signers, func(a, b *signer) int { return strings.Compare(string(a.name), string(b.name)) })
	lags := rand.New(rand.NewPCG(seed, 2))
	d.lag = func() time.Duration {
		if lags.IntN(8) == 0 {
			return between(lags, time.Second, 3*time.Hour)
		}
		return 0
	}
	d.beforeTimePasses = d.readFolders
	return d
}

func (d *decade) readFolders() {
	for _, s := range d.signers {
		key, err := keyfolder.Read(filepath.Join(d.place().Folder, "keys", s.name.Bare()))
		var last *tenure
		if len(s.tenures) > 0 && s.tenures[len(s.tenures)-1].until.Equal(never) {
			last = s.tenures[len(s.tenures)-1]
		}
		if err != nil || d.wasRevoked(key.PublicKey) || last != nil && string(last.key) == string(key.PublicKey) {
			continue
		}
		if last != nil {
			last.until = d.now
		}
		s.tenures = append(s.tenures, &tenure{record: mustName(key.Record), key: key.PublicKey, from: d.now, until: never, first: last == nil})
	}
}

func (d *decade) wasRevoked(key []byte) bool {
	return slices.ContainsFunc(d.thefts, func(theft *stolen) bool {
		return slices.ContainsFunc(theft.keys, func(held *tenure) bool { return string(held.key) == string(key) })
	})
}

func (d *decade) reconfigure() {
	ttls, algorithms := []int{30, 300, 3600, 14400}, []string{"ed25519", "ed25519", "es256"}
	d.apply(fmt.Sprintf(decadeConfig, ttls[d.random.IntN(4)], ttls[d.random.IntN(4)], algorithms[d.random.IntN(3)]))
}

// live runs keyzone from an unreliable cron for some years.
func (d *decade) live(years int) {
	d.reconfigure()
	for end := start.AddDate(years, 0, 0); d.now.Before(end) && !d.t.Failed(); {
		idle := d.untilNextRun()
		switch d.random.IntN(10) {
		case 0:
			idle += between(d.random, time.Minute, 5*day) // late
		case 1, 2:
			idle = between(d.random, 0, idle) // early, so that a wait that is too short would show
		}
		d.pass(idle)
		d.disturb()
		if d.random.IntN(6) == 0 {
			d.fuse, d.crashes = 1+d.random.IntN(25), d.crashes+1
		}
		d.must(rotate)
		d.damage()
	}
}

func (d *decade) disturb() {
	switch roll := d.random.IntN(100); {
	case roll < 4:
		d.reconfigure()
	case roll < 6:
		d.steal(d.signers[d.random.IntN(len(d.signers))])
	case roll < 8 && d.skew == 0:
		d.boot = fmt.Sprint(d.now)
		d.must(rotate) // a jump can be told from a late run only within one boot
	case roll < 14 && d.skew == 0:
		d.skew = between(d.random, -2*day, 2*day)
	case roll > 70:
		d.skew = 0
	}
}

// steal revokes a signer's keys, again and again until that is confirmed, and then gives it a new one.
func (d *decade) steal(s *signer) {
	d.readFolders()
	theft := &stolen{at: d.now, keys: slices.Clone(s.tenures[max(0, len(s.tenures)-2):])}
	d.thefts = append(d.thefts, theft)
	for _, held := range theft.keys {
		if held.until.After(d.now) {
			held.until = d.now
		}
	}
	for theft.cachedUntil.IsZero() {
		d.must(func(ctx context.Context, c *state.State) error {
			result, err := revokeNamed(ctx, c, s.name, revoke.Request{Reason: "stolen"})
			if err == nil && result.Confirmed {
				theft.cachedUntil, theft.signedUntil = result.CachedUntil.Add(-d.skew), result.SignedUntil
			}
			return errors.Join(err, errors.Join(result.Failures...))
		})
		d.pass(between(d.random, time.Second, time.Hour))
	}
	d.must(func(ctx context.Context, c *state.State) error {
		_, err := revoker(c).Reinstate(ctx, s.name, revoke.Reinstatement{})
		return err
	})
}

func (d *decade) damage() {
	if d.sabotage == nil {
		return
	}
	err := d.reader.Write(context.Background(), store.Ordinary, func(tx *store.Tx) error {
		ids, err := tx.DeclaredIdentities()
		for _, id := range ids {
			d.sabotage(id)
			id.Due, id.Deliver = due(rotation.Next(&id.Identity, d.now)), due(rotation.NextDelivery(&id.Identity))
		}
		return errors.Join(err, tx.PutIdentities(ids))
	})
	if err != nil {
		d.t.Fatal(err)
	}
}

func due(step rotation.Step) store.Moment { return store.Moment{At: step.At, Set: step.Action != ""} }

// The first year of the same life, for the quick run of the tests.
func TestAYearLeavesNoGap(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	d := newDecade(t, 0)
	d.live(1)
	for _, fault := range d.faults() {
		t.Error(fault)
	}
	if !slices.ContainsFunc(d.signers, func(s *signer) bool { return len(s.tenures) > 2 }) {
		t.Error("no key was rotated twice")
	}
}

func TestTenYearsLeaveNoGapAndNoRevokedKey(t *testing.T) {
	testenv.OnlyLong(t)
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			d := newDecade(t, seed)
			d.live(10)
			for _, fault := range d.faults() {
				t.Error(fault)
			}
			for _, s := range d.signers {
				if len(s.tenures) < 11 {
					t.Errorf("%s had only %d keys", s.name.Bare(), len(s.tenures))
				}
			}
			if len(d.thefts) < 5 || d.crashes < 50 {
				t.Errorf("only %d revocations and %d crashes", len(d.thefts), d.crashes)
			}
			t.Logf("%d zone versions, %d revocations, %d crashes", len(d.serials), len(d.thefts), d.crashes)
		})
	}
}

func TestTheSimulationCatchesAShortenedWait(t *testing.T) {
	testenv.OnlyLong(t)
	halveCacheWaits := func(id *store.Identity) {
		for i := range id.Records {
			id.Records[i].Wait /= 2
		}
	}
	for name, test := range map[string]struct {
		sabotage func(*store.Identity)
		want     string
	}{
		"for caches": {halveCacheWaits, "was delivered while a cache could not find it"},
		"of a drain": {func(id *store.Identity) {
			for i := range id.Keys {
				id.Keys[i].DrainFor = min(id.Keys[i].DrainFor, inFlight/2)
			}
		}, "left DNS with messages in flight"},
		"after a revocation": {func(id *store.Identity) {
			for i := range id.Records {
				id.Records[i].TTL /= 2
			}
		}, "verifies past its printed bound"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDecade(t, 7)
			d.sabotage = test.sabotage
			d.live(2)
			if faults := strings.Join(d.faults(), "\n"); !strings.Contains(faults, test.want) {
				t.Fatalf("want a key that %s, got:\n%s", test.want, faults)
			}
		})
	}
}
