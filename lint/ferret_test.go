package lint_test

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

type ferretCase[Text string | []string] struct {
	Condition int
	Origin    string
	Zone      Text
}

func ferret[Text string | []string](t *testing.T, file string, count int) []ferretCase[Text] {
	t.Helper()
	packed, err := os.Open(testenv.Data(t, file))
	if err != nil {
		t.Fatal(err)
	}
	defer packed.Close()
	text, err := gzip.NewReader(packed)
	if err != nil {
		t.Fatal(err)
	}
	var cases []ferretCase[Text]
	for decoder := json.NewDecoder(text); decoder.More(); {
		var c ferretCase[Text]
		if err := decoder.Decode(&c); err != nil {
			t.Fatal(err)
		}
		cases = append(cases, c)
	}
	if len(cases) != count {
		t.Fatalf("%s has %d cases, not %d", file, len(cases), count)
	}
	return cases
}

func checkText(t *testing.T, origin, text string) []lint.Finding {
	t.Helper()
	file, err := zone.Read(strings.NewReader(text), "z", zone.Options{Origin: name(t, origin)})
	if err != nil || len(file.Problems) > 0 {
		t.Fatal(err, text)
	}
	return lint.Check(newYear, lint.FromFile(file))
}

func TestFerretInvalidZonesGetTheRightCause(t *testing.T) {
	causes := map[int]string{3: "out-of-zone", 4: "cname-conflict", 5: "dname-multiple", 6: "dname-delegation", 7: "below-dname", 8: "hidden-by-cut", 9: "missing-glue"}
	for _, c := range ferret[string](t, "ferret-invalid.jsonl.gz", 350) {
		findings := checkText(t, c.Origin, c.Zone)
		if !slices.ContainsFunc(findings, func(f lint.Finding) bool {
			return strings.Replace(f.Rule, "-sibling", "", 1) == causes[c.Condition] && (c.Condition > 7 || f.Severity == lint.Error)
		}) {
			t.Errorf("no %s in %v\n%s", causes[c.Condition], findings, c.Zone)
		}
	}
}

func TestFerretValidZonesGetNoErrorThatOthersLack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "z")
	rejects := func(program string, args ...string) bool {
		err := exec.Command(testenv.Program(t, program), append(args, path)...).Run()
		_, exited := errors.AsType[*exec.ExitError](err)
		return exited
	}
	seen, withErrors := map[string]bool{}, 0
	for _, c := range ferret[[]string](t, "ferret-valid.jsonl.gz", 6337) {
		text := strings.Join(c.Zone, "\n") + "\n"
		findings := checkText(t, c.Origin, text)
		if slices.ContainsFunc(findings, func(f lint.Finding) bool { return f.Unservable }) {
			t.Errorf("unservable: %v\n%s", findings, text)
		}
		if !lint.Failed(findings, false) || seen[text] {
			continue
		}
		seen[text] = true
		withErrors++
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		// "-i local" keeps named-checkzone from looking names up.
		if !rejects("named-checkzone", "-i", "local", c.Origin) && !rejects("kzonecheck", "-o", c.Origin) {
			t.Errorf("both others accept: %v\n%s", findings, text)
		}
	}
	t.Logf("%d distinct zones have errors, and another checker rejects each", withErrors)
}
