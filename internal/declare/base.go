package declare

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/movein"
	"github.com/keyzone/keyzone/internal/parallel"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// base is what a zone declares beside its identities: its file, or the SOA and
// NS that stand in for one, and its policies.
type base struct {
	config config.Zone
	lint   lint.Zone
	sets   []zone.RRset
	sum    string
	// remains holds the DNSSEC records of the file. A backup has no file.
	remains    movein.Remains
	fromBackup bool
	unread     bool
	// refused holds the policies that are left out, since the file has another there.
	refused []zone.Record
}

// loadBases reads every zone's base, in the order of cfg.Zones. With an error, it gives them all the same, and marks those that it could not read.
func loadBases(cfg *config.Config) ([]*base, error) {
	var errs []error
	bases, byName := make([]*base, len(cfg.Zones)), map[zone.Name]*base{}
	failures := make([]error, len(cfg.Zones))
	_ = parallel.Each(len(bases), func(i int) error { // it goes on after a failure, so that all are reported
		z := cfg.Zones[i]
		bases[i] = &base{config: z, lint: lint.Zone{Origin: z.Name, File: z.At.File}}
		_, bases[i].remains = movein.Split(z.Name, nil)
		failures[i] = bases[i].load(cfg)
		return nil
	})
	for i, z := range cfg.Zones {
		b := bases[i]
		if err := failures[i]; err != nil {
			b.unread, errs = true, append(errs, z.At.Blame(fmt.Errorf("zone %s: %w", z.Name.Bare(), err), ""))
		}
		b.lint.Partial, b.lint.WillBeSigned = !z.Served(), z.DNSSEC != nil || z.Catalog
		if b.lint.NoSecondaries = !z.Transfer.Allowed(); z.DNSSEC != nil {
			b.lint.SignaturesLast = z.DNSSEC.SignatureLifetime / 2 // then they are replaced
		}
		if !z.Catalog {
			byName[z.Name] = b
		}
	}
	for _, policy := range cfg.Policies {
		home := config.HomeIn(byName, policy.Name)
		if slices.ContainsFunc(home.lint.Records, func(written zone.Record) bool { return written.Name == policy.Name && spoils(written, policy) }) {
			home.refused = append(home.refused, policy)
			continue
		}
		home.lint.Records = append(home.lint.Records, policy)
	}
	for _, b := range bases {
		b.group()
	}
	return bases, fault.All(errs...)
}

func (b *base) group() {
	b.sets = zone.Group(b.lint.Records)
	hash := sha256.New()
	var packed []byte
	for _, set := range b.sets {
		packed = set.AppendPacked(packed[:0])
		hash.Write(packed)
	}
	b.sum = hex.EncodeToString(hash.Sum(nil))
}

func (b *base) load(cfg *config.Config) (err error) {
	var sets []zone.RRset
	switch z := b.config; {
	case z.File != "":
		file, err := zone.ReadFile(z.File, zone.Options{Origin: z.Name, IncludeDirs: z.IncludeDirs, KeepCase: true})
		if err != nil {
			return err
		}
		b.lint = lint.FromFile(file)
		b.lint.Records, b.remains = movein.Split(z.Name, b.lint.Records)
	case z.Catalog:
		var members []zone.Name
		for _, member := range cfg.Zones {
			if member.Transfer.Allowed() && !member.Catalog {
				members = append(members, member.Name)
			}
		}
		sets, err = authserver.Catalog(z.Name, 0, members)
	case z.Served():
		sets = []zone.RRset{z.SOASet(), z.NSSet()}
	}
	b.addSets(sets, b.config.At)
	return err
}

func (b *base) addSets(sets []zone.RRset, at config.Position) {
	for _, set := range sets {
		for _, record := range set.Records() {
			record.File, record.Line = at.File, at.Line
			b.lint.Records = append(b.lint.Records, record)
		}
	}
}
