package main

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/cli"
)

func TestManualHasACommandThatAlsoHoldsOthers(t *testing.T) {
	page := string(manual(cli.Root(), "1.2.3"))
	for _, want := range []string{roff("reports [DOMAIN]"), roff("take the reports that have come within this time (default 30d)"), roff("import FILE...")} {
		if !strings.Contains(page, want) {
			t.Errorf("the manual lacks %q", want)
		}
	}
	if group := ".SS keyzone " + roff("zone") + "\n"; strings.Contains(page, group) {
		t.Errorf("the manual has %q, which does nothing by itself", group)
	}
}
