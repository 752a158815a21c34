package registry

import (
	"bufio"
	"bytes"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

const name = "bot._uasi.example.com"

func check1(f *Follower, n int) error { return List{f}.Check(name, numbered(n)) }

func TestAFollowerLearnsEveryEntryOnce(t *testing.T) {
	re := newFake(t, "re.example.com", prooftest.New())
	f, size := re.follower(Config{}), 0
	for _, next := range []int{0, 1, 255, 256, 257, 3000, 20_000, 20_001} {
		re.revokeRange(size, next)
		re.sync(f, "")
		for size = next; next > 0; next-- {
			wantError(t, check1(f, next-1), "is revoked in the log of re.example.com")
		}
		wantError(t, check1(f, size), "")
	}
	re.add(name, "some-later-kind")
	re.sync(f, "")
	if status := f.Status(); status.Entries != 20_002 || status.Alarm != nil || !status.Checkpoint.Equal(re.Time) {
		t.Errorf("%+v", status)
	}
}

func TestNothingUnsignedIsBelieved(t *testing.T) {
	swap := func(in, old, replacement string) func(string, []byte) []byte {
		return func(path string, body []byte) []byte {
			if !strings.Contains(path, in) {
				return body
			}
			return bytes.ReplaceAll(body, []byte(old), []byte(replacement))
		}
	}
	stolen, innocent := numbered(300).Fingerprint()[:32], numbered(-1).Fingerprint()[:32]
	for want, tamper := range map[string]func(string, []byte) []byte{
		"wrong signature":        swap("checkpoint", "\n301\n", "\n300\n"),
		"do not give":            swap("data", stolen, innocent),
		"does not hold 45 lines": swap("data", stolen, "\n"),
		"is over":                func(_ string, body []byte) []byte { return append(body, make([]byte, 1<<20)...) },
		"answered 404":           away,
	} {
		re := newFake(t, "re.example.com", prooftest.New())
		f := re.follower(Config{})
		re.revokeRange(0, 300)
		re.sync(f, "")
		re.revokeRange(300, 301)
		re.tamper = tamper
		re.sync(f, want)
		re.sync(f, want)
		wantError(t, check1(f, -1), "")
		wantError(t, check1(f, 299), "revoked")
		if f.Status().Alarm != nil || strings.Count(re.log.String(), "going on with DNS") != 1 {
			t.Errorf("%s: damage on the way is no fork, and is said once:\n%s", want, &re.log)
		}
		re.tamper = nil
		re.sync(f, "")
		wantError(t, check1(f, 300), "revoked")
	}
}

func TestALogThatShrinksOrForksRaisesAnAlarm(t *testing.T) {
	for added, want := range map[int]string{0: "shrunk from 300 entries to 290", 10: "forked", 11: "forked", 400: "forked"} {
		re := newFake(t, "re.example.com", prooftest.New())
		open, closed := re.follower(Config{}), re.follower(Config{FailClosed: true})
		re.revokeRange(0, 300)
		re.sync(open, "")
		re.sync(closed, "")
		re.cut(290)
		re.revokeRange(1000, 1000+added)
		re.Time = re.Time.Add(time.Second)
		re.busy = 2 // each follower's first try
		re.sync(open, "")
		re.sync(closed, "")
		wantError(t, open.Status().Alarm, want)
		wantError(t, check1(open, -1), "")
		wantError(t, check1(closed, -1), want)
		if !strings.Contains(re.log.String(), numbered(295).Fingerprint()[:32]) {
			t.Errorf("no lost key is named in:\n%s", &re.log)
		}
		re.awaitConflict(open, "re.example.com\n300\n")
		re.revoke(numbered(-2))
		re.sync(open, "")
		for _, n := range []int{0, 299, -2} {
			wantError(t, check1(open, n), "revoked")
		}
		wantError(t, open.Status().Alarm, want)
	}
}

func TestAFrozenOrReplayedLogIsNoticed(t *testing.T) {
	re := newFake(t, "re.example.com", prooftest.New())
	open, closed := re.follower(Config{}), re.follower(Config{FailClosed: true, Domains: []string{"Example.com."}})
	wantError(t, check1(closed, 5), "not been read")
	re.revokeRange(0, 2)
	re.sync(open, "")
	re.sync(closed, "")
	re.frozen, re.Time = re.Time, re.Time.Add(DefaultMaxAge)
	re.sync(closed, "")
	re.Time = re.Time.Add(time.Second)
	re.sync(open, "frozen")
	wantError(t, check1(open, 5), "")
	wantError(t, check1(closed, 5), "frozen")
	wantError(t, check1(closed, 1), "revoked")
	wantError(t, List{closed}.Check("bot._uasi.notexample.com", numbered(1)), "")

	re.frozen = re.Time.Add(time.Hour)
	re.sync(closed, "future")
	re.frozen = time.Time{}
	re.sync(closed, "")
	wantError(t, check1(closed, 5), "")

	re.cut(1)
	re.frozen = re.Time.Add(-time.Second)
	re.sync(closed, "older checkpoint")
	wantError(t, closed.Status().Alarm, "")
	wantError(t, check1(closed, 1), "revoked")
}

func TestARecordWithNoKeyIsRevokedByItsName(t *testing.T) {
	re := newFake(t, "re.example.com", prooftest.New())
	f := re.follower(Config{})
	for _, step := range []struct{ entry, want string }{{"keyless", "revoked"}, {"reinstated", ""}, {"keyless", "revoked"}} {
		re.add(name, step.entry)
		re.sync(f, "")
		wantError(t, check1(f, 1), step.want)
		wantError(t, List{f}.Check("other."+name, records.PublicKey{}), "")
	}
	re.Time = re.Time.Add(revlog.KeylessFor)
	wantError(t, check1(f, 1), "")
}

func TestAFollowersFolderOutlastsARestart(t *testing.T) {
	re, config := newFake(t, "re.example.com", prooftest.New()), Config{Dir: t.TempDir()}
	re.revokeRange(0, 300)
	re.add("alias._uasi.example.com", "keyless")
	re.sync(re.follower(config), "")
	re.tamper = away
	f := re.follower(config)
	re.sync(f, "404")
	wantError(t, check1(f, 299), "revoked")
	wantError(t, List{f}.Check("alias._uasi.example.com", numbered(-1)), "revoked")

	re.tamper = nil
	re.cut(299)
	re.revokeRange(500, 503)
	re.sync(f, "")
	wantError(t, f.Status().Alarm, "forked")
	wantError(t, check1(re.follower(config), 299), "revoked")

	file := prooftest.Must(os.ReadFile(f.path()))
	for _, damaged := range [][]byte{nil, file[:len(file)-1], append(slices.Clone(file[:len(file)-1]), ^file[len(file)-1])} {
		prooftest.Must(0, os.WriteFile(f.path(), damaged, 0o600))
		_, err := NewFollower(Config{URL: re.url, Key: re.key, Dir: config.Dir})
		wantError(t, err, "is damaged")
	}
}

func TestBadConfigurationsAreRefused(t *testing.T) {
	re := newFake(t, "re.example.com", prooftest.New())
	for want, config := range map[string]Config{
		"URL": {URL: "re.example.com", Key: re.key}, "keyzone registry key": {URL: re.url, Key: re.key[1:]},
		"not a domain": {URL: re.url, Key: re.key, Domains: []string{""}}, "3 seconds": {URL: re.url, Key: re.key, MaxAge: time.Second},
	} {
		_, err := NewFollower(config)
		wantError(t, err, want)
	}
}

// Whatever comes in place of a tile, a follower takes in only what the checkpoint covers.
func FuzzTile(f *testing.F) {
	re := newFake(f, "re.example.com", prooftest.New())
	re.revokeRange(0, 2)
	honest := []byte(strings.Join(re.lines, ""))
	f.Add(honest)
	f.Add([]byte("\n\n"))
	f.Fuzz(func(t *testing.T, tile []byte) {
		re.t, re.tamper = t, func(path string, body []byte) []byte {
			if strings.Contains(path, "data") {
				return tile
			}
			return body
		}
		re.log.Reset()
		follower := re.follower(Config{})
		if err := follower.Sync(t.Context()); (err == nil) != bytes.Equal(tile, honest) || (err == nil) != (check1(follower, 0) != nil) {
			t.Errorf("%q gave %v", tile, err)
		}
	})
}

// A file that is damaged is refused, and never read with a revocation missing.
func FuzzSavedFile(f *testing.F) {
	re := newFake(f, "re.example.com", prooftest.New())
	re.revokeRange(0, 2)
	re.add("alias._uasi.example.com", "keyless")
	follower := re.follower(Config{Dir: f.TempDir()})
	re.sync(follower, "")
	honest := prooftest.Must(os.ReadFile(follower.path()))
	read := func(file []byte) (*knowledge, error) {
		known := &knowledge{keyless: map[string]time.Time{}}
		return known, follower.decode(bufio.NewReader(bytes.NewReader(file)), known)
	}
	want := prooftest.Must(read(honest))
	f.Add(honest)
	f.Add(bytes.Replace(honest, []byte("alias"), []byte("alibs"), 1))
	f.Add(bytes.Replace(honest, []byte(`"keyless"`), []byte(`"keylesz"`), 1))
	f.Fuzz(func(t *testing.T, file []byte) {
		got, err := read(file)
		if err == nil && (!slices.Equal(got.revoked.settled, want.revoked.settled) || !maps.EqualFunc(got.keyless, want.keyless, time.Time.Equal)) {
			t.Errorf("%q is read as %v and %v", file, got.revoked.settled, got.keyless)
		}
	})
}
