package directory

import (
	"crypto"
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

func TestSignaturesAreRenewedLongBeforeTheyLapse(t *testing.T) {
	const maxAge = 24 * time.Hour
	key, now := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), time.Unix(1_800_000_000, 0)
	public := records.PublicKey{Algorithm: records.Ed25519, Bytes: key.Public().(ed25519.PublicKey)}
	d, signings := Directory{Directory: config.Directory{Origin: "https://example.com", MaxAge: uint32(maxAge.Seconds())}}, 0
	members := []Member{{Key: selectors.Key{State: selectors.Active, Public: public.Bytes}, Needed: true, Signer: func() (crypto.Signer, error) {
		signings++
		return key, nil
	}}}
	for end := now.AddDate(1, 0, 0); now.Before(end); now = now.Add(12 * time.Hour) {
		if !d.Due.After(now) {
			d.Update(members, now)
		}
		if until, err := SignedUntil("example.com", d.Header(), public, now); err != nil || until.Sub(now) < 14*maxAge {
			t.Fatalf("at %v it is signed until %v: %v", now, until, err)
		}
	}
	if signings > 40 {
		t.Errorf("it was signed %d times in a year", signings)
	}
}

func TestOnlyTheSignatureThatWasAskedForIsTaken(t *testing.T) {
	key, now := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), time.Unix(1_800_000_000, 0)
	public := key.Public().(ed25519.PublicKey)
	for name, spoil := range map[string]func(s *Signature, authority *string){
		"":             func(*Signature, *string) {},
		"another host": func(_ *Signature, authority *string) { *authority = "example.net" },
		"another body": func(s *Signature, _ *string) { s.Digest = httpsig.Digest(nil) },
		"too short":    func(s *Signature, _ *string) { s.Expires = now.Add(time.Hour) },
		"too long":     func(s *Signature, _ *string) { s.Expires = now.AddDate(5, 0, 0) },
		"postdated":    func(s *Signature, _ *string) { s.Created = now.Add(time.Hour) },
	} {
		d := Directory{Directory: config.Directory{Origin: "https://example.com"}}
		d.Update([]Member{{Key: selectors.Key{State: selectors.Pending, Public: public}}}, now)
		s, authority := d.Wanted(public, now)[0], "example.com"
		spoil(&s, &authority)
		if err := s.Sign(authority, key); err != nil {
			t.Fatal(err)
		}
		if d.Take(s, now); (len(d.Wanted(public, now)) == 0) != (name == "") {
			t.Errorf("%q: %+v", name, d.Served)
		}
	}
}
