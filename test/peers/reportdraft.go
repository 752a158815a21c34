package peers

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/keyzone/keyzone/internal/testenv"
)

// ReportDraft is the judge of UASI reports: the schema and the example in draft-uasi-report-format-00.
type ReportDraft struct {
	Example []byte
	schema  *jsonschema.Schema
}

// ReadReportDraft finds the draft in the folder specs, beside the outside test data.
func ReadReportDraft(t testing.TB) ReportDraft {
	t.Helper()
	text, err := os.ReadFile(testenv.Data(t, "../specs/draft-uasi-report-format-00.txt"))
	if err != nil {
		testenv.Missing(t, "needs the draft of UASI's reports: "+err.Error())
	}
	firstValue := func(heading string) (value json.RawMessage) {
		_, section, _ := strings.Cut(string(text), "\n"+heading)
		if err := json.NewDecoder(strings.NewReader(section[max(strings.Index(section, "{"), 0):])).Decode(&value); err != nil {
			t.Fatalf("the draft's section %s: %v", heading, err)
		}
		return value
	}
	draft, compiler := ReportDraft{Example: firstValue("9.  Example")}, jsonschema.NewCompiler()
	compiler.AssertFormat()
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(firstValue("8.  JSON Schema")))
	if err == nil {
		err = compiler.AddResource("urn:draft", document)
	}
	if err == nil {
		draft.schema, err = compiler.Compile("urn:draft")
	}
	if err != nil {
		t.Fatal(err)
	}
	return draft
}

// Check gives what the schema finds wrong with a report.
func (d ReportDraft) Check(report []byte) error {
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(report))
	if err != nil {
		return err
	}
	return d.schema.Validate(document)
}
