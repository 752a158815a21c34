package status

import (
	"fmt"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
)

// flagBadRecords finds what an earlier release took from the zone's file, and today's rules
// refuse. It reads the file's share of the zone, until an apply has passed those rules.
func flagBadRecords(z *change.Zone, status *Zone) error {
	if z.BaseChecked || z.Config.File == "" {
		return nil
	}
	nodes, err := z.Tree.Declared()
	if err != nil {
		return err
	}
	stored := lint.Zone{Origin: z.Name()}
	for _, node := range nodes {
		sets, err := store.Share(node, store.FromBase)
		if err != nil {
			return err
		}
		stored.Records = append(stored.Records, keyrecord.Split(sets)...)
	}
	const shown = 5
	findings := lint.Unservable(stored)
	status.BadRecords = len(findings)
	for _, finding := range findings[:min(len(findings), shown)] {
		status.Problems = append(status.Problems, fmt.Sprintf("a stored record can make secondaries reject every transfer, and so miss revocations: %s; mend %s, and apply", strings.TrimSuffix(finding.Message, "; write it again"), z.Config.File))
	}
	if len(findings) > shown {
		status.Problems = append(status.Problems, fmt.Sprintf("%d more stored records are not valid; `keyzone lint` lists them", len(findings)-shown))
	}
	return nil
}
