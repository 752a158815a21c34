package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Import is the configuration that adopts a zone's identity records.
type Import struct {
	// Config is a `domains:` section.
	Config  string      `json:"config"`
	Adopted []zone.Name `json:"adopted"`
	// Notes says what was left out, and what to do before applying.
	Notes []string `json:"notes"`
	// Draft is Config in the form that can be merged into a file.
	Draft *config.Draft `json:"-"`
}

// Import reads a declared zone from its provider or its file, and writes nothing.
// It leaves out what the configuration or the state already has. keyPaths names files and folders of private keys.
func (p *Planner) Import(ctx context.Context, cfg *config.Config, origin zone.Name, keyPaths ...string) (*Import, error) {
	files, err := findPrivateKeys(keyPaths)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("--keys: %w", err), "")
	}
	at := slices.IndexFunc(cfg.Zones, func(z config.Zone) bool { return z.Name == origin && !z.Catalog })
	if at < 0 {
		return nil, fault.Input(fmt.Errorf("the configuration has no zone %s", origin.Bare()), "add it under `zones:`, with its provider or its file")
	}
	listed, err := p.listDeclared(ctx, cfg, cfg.Zones[at])
	if err != nil {
		return nil, fmt.Errorf("%s: %w", origin.Bare(), err)
	}
	zones, declared := map[zone.Name]*config.Zone{}, map[zone.Name]bool{}
	for _, z := range cfg.Zones {
		zones[z.Name] = &z
	}
	for _, identity := range cfg.Identities {
		declared[identity.Name] = true
	}
	for _, policy := range cfg.Policies {
		declared[policy.Name] = true
	}
	byName := map[zone.Name][]zone.Record{}
	for _, record := range listed {
		if keyrecord.IsIdentity(record) && !declared[record.Name] && config.HomeIn(zones, record.Name).Name == origin {
			byName[record.Name] = append(byName[record.Name], record)
		}
	}
	result, draft := &Import{Adopted: []zone.Name{}, Notes: []string{}}, config.NewDraft(cfg, files)
	err = p.state.Read(ctx, func(ch *change.Change) error {
		revoked, err := keyrecord.RevokedAmong(ch.Tx, listed)
		if err != nil {
			return err
		}
		for _, name := range slices.SortedFunc(maps.Keys(byName), store.CompareNames) {
			if holder, err := ch.HolderOf(name); err != nil {
				return err
			} else if holder == "" {
				result.adopt(draft, byName[name], revoked)
			}
		}
		return nil
	})
	if result.Config, result.Draft = draft.String(), draft; strings.Contains(result.Config, "public_key:") {
		result.Notes = append(result.Notes, "a key under `public_key` stays with its holder; to have keyzone rotate and deliver it, name its private key with --keys")
	}
	if len(result.Adopted) > 0 && cfg.Zones[at].Served() {
		result.Notes = append(result.Notes, "when you add this, remove the adopted records from "+cfg.Zones[at].File+", or those that are not taken over with --keys are served beside keyzone's own")
	}
	return result, err
}

// findPrivateKeys gives the path of each key, by its fingerprint. In a folder, it passes over the files that hold none.
func findPrivateKeys(paths []string) (map[string]string, error) {
	files := map[string]string{}
	for _, root := range paths {
		root, err := filepath.Abs(root)
		if err != nil {
			return nil, err
		}
		if info, err := os.Stat(root); err == nil && info.IsDir() {
			root += string(filepath.Separator) // so that a link to it is followed
		}
		found := 0
		if err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if info, statErr := os.Stat(path); err != nil || statErr != nil || !info.Mode().IsRegular() {
				return err
			}
			key, err := keystore.ReadPrivateKey(path)
			if err == nil {
				files[key.Public.Fingerprint()], found = path, found+1
			} else if path != root && !errors.Is(err, fs.ErrPermission) {
				err = nil
			}
			return err
		}); err != nil || found == 0 {
			return nil, cmp.Or(err, fmt.Errorf("%s holds no private key", root))
		}
	}
	return files, nil
}

func (p *Planner) listDeclared(ctx context.Context, cfg *config.Config, declared config.Zone) ([]zone.Record, error) {
	outside := func(record zone.Record) bool { return !record.Name.Within(declared.Name) }
	if !declared.Served() {
		listed, err := p.publisher.Begin(publish.Options{}).List(ctx, declared, cfg.Settings)
		return slices.DeleteFunc(listed, outside), err
	}
	if declared.File == "" {
		return nil, fault.Inputf("the zone has neither a `provider` nor a `file` to import from")
	}
	file, err := zone.ReadFile(declared.File, zone.Options{Origin: declared.Name, IncludeDirs: declared.IncludeDirs})
	if err == nil && len(file.Problems) > 0 {
		err = file.Problems[0]
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	return slices.DeleteFunc(keyrecord.Split(zone.Group(file.Records)), outside), nil
}

// adopt takes one of a name's records: of SAIP keys that overlap, the one that lasts longest.
func (i *Import) adopt(draft *config.Draft, candidates []zone.Record, revoked keyrecord.Revoked) {
	expiry := func(record zone.Record) time.Time {
		parsed, _ := records.ParseSAIP(zone.JoinTXT(record.Data))
		return cmp.Or(parsed.Expires, time.Unix(1<<40, 0))
	}
	slices.SortStableFunc(candidates, func(a, b zone.Record) int { return expiry(b).Compare(expiry(a)) })
	adopted := false
	for _, record := range candidates {
		var err error
		switch owner, _ := records.Classify(record.Name); {
		case revoked.Has(record) || record.Type == dns.TypeTXT && keyrecord.IsMarker(record):
			err = errors.New("it is revoked")
		case adopted:
			err = errors.New("an identity is declared with one record, and another at this name was taken")
		case record.Type == dns.TypeCNAME:
			err = draft.AddDelegate(owner, record.TTL, zone.Name(record.Data))
		default:
			err = draft.Add(owner, record.TTL, zone.JoinTXT(record.Data))
		}
		if err != nil {
			i.Notes = append(i.Notes, fmt.Sprintf("left out a record at %s: %v", record.Name.Bare(), err))
		} else {
			adopted, i.Adopted = true, append(i.Adopted, record.Name)
		}
	}
}

// listForNewKeys reads the providers' zones in which a key is to be taken over, or to stand at a domain that may not exist yet.
func (p *Planner) listForNewKeys(ctx context.Context, cfg *config.Config) (map[zone.Name]declare.Listing, error) {
	homes, adopting := map[zone.Name]*config.Zone{}, map[zone.Name]bool{}
	for _, z := range cfg.Zones {
		homes[z.Name] = &z
	}
	err := p.state.Read(ctx, func(ch *change.Change) error {
		for _, identity := range cfg.Identities {
			home := config.HomeIn(homes, identity.Spec.Home())
			if home != nil && !home.Served() && (identity.Spec.Adopt.File != "" || identity.Spec.Place() == selectors.AtDomain && identity.Spec.Domain != home.Name) {
				id, err := ch.Identity(identity.Name)
				if err != nil {
					return err
				} else if id == nil {
					adopting[home.Name] = true
				}
			}
		}
		return nil
	})
	listings := map[zone.Name]declare.Listing{}
	for origin := range adopting {
		listed, err := p.listDeclared(ctx, cfg, *homes[origin])
		listings[origin] = declare.Listing{Records: listed, Err: err}
	}
	return listings, err
}
