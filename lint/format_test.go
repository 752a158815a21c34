package lint_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/lint"
)

var awkward = []lint.Finding{
	{Rule: "syntax", Severity: lint.Error, File: "a,b:c #1%.zone", Line: 7, Message: "x\n::error::\x1b[2J 100% \"[a](b)\" {0} ##[group]"},
	{Rule: "unsigned-zone", Severity: lint.Note, File: "keyzone.yaml", Name: origin, Message: "plain"},
}

func written(t *testing.T, format lint.Format, findings []lint.Finding) string {
	t.Helper()
	var out strings.Builder
	if err := lint.Write(&out, format, findings); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestLineFormats(t *testing.T) {
	for format, want := range map[lint.Format]string{
		lint.Text: `a,b:c #1%.zone:7: error: x\n::error::\x1b[2J 100% "[a](b)" {0} #\x23[group] [syntax]` + "\n" +
			"keyzone.yaml: note: example.com: plain [unsigned-zone]\n",
		lint.GitHub: `::error file=a%2Cb%3Ac #1%25.zone,line=7,title=syntax::x\n::error::\x1b[2J 100%25 "[a](b)" {0} #\x23[group]` + "\n" +
			"::notice file=keyzone.yaml,title=unsigned-zone::example.com: plain\n",
	} {
		if got := written(t, format, awkward); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}

func TestJSON(t *testing.T) {
	var got struct{ Findings []lint.Finding }
	if err := json.Unmarshal([]byte(written(t, lint.JSON, awkward)), &got); err != nil || len(got.Findings) != 2 || got.Findings[0] != awkward[0] {
		t.Error(got, err)
	}
	if empty := written(t, lint.JSON, nil); !strings.Contains(empty, `"findings": []`) {
		t.Error(empty)
	}
}

func TestSARIF(t *testing.T) {
	var log struct {
		Version string
		Runs    []struct {
			Tool struct {
				Driver struct{ Rules []struct{ ID string } }
			}
			Results []struct {
				RuleID, Level string
				RuleIndex     int
				Message       struct{ Text string }
				Locations     []struct {
					PhysicalLocation struct {
						ArtifactLocation struct{ URI string }
						Region           *struct{ StartLine int }
					}
				}
			}
		}
	}
	if err := json.Unmarshal([]byte(written(t, lint.SARIF, awkward)), &log); err != nil || log.Version != "2.1.0" {
		t.Fatal(log, err)
	}
	run := log.Runs[0]
	first, second := run.Results[0], run.Results[1]
	if place := first.Locations[0].PhysicalLocation; place.ArtifactLocation.URI != "./a,b:c%20%231%25.zone" || place.Region.StartLine != 7 {
		t.Error(place)
	}
	if !strings.Contains(first.Message.Text, `\[a\](b)" {{0}}`) {
		t.Error(first.Message.Text)
	}
	if second.Level != "note" || second.Locations[0].PhysicalLocation.Region != nil || run.Tool.Driver.Rules[second.RuleIndex].ID != second.RuleID {
		t.Error(second)
	}
	if empty := written(t, lint.SARIF, nil); !strings.Contains(empty, `"results": []`) {
		t.Error(empty)
	}
}

func TestOutcome(t *testing.T) {
	note, warning := awkward[1:], []lint.Finding{{Severity: lint.Warning}, {Severity: lint.Warning}}
	if lint.Failed(note, true) || lint.Failed(warning, false) || !lint.Failed(warning, true) || !lint.Failed(awkward, false) {
		t.Error("the wrong findings fail a run")
	}
	if got := lint.Summary(append(warning, awkward...)); got != "1 error, 2 warnings, 1 note" {
		t.Error(got)
	}
}
