package lint

import (
	"net/url"
	"path/filepath"
	"slices"
	"strings"
)

// The parts of SARIF 2.1.0 that code scanning reads.
type (
	sarifLog struct {
		Schema  string     `json:"$schema"`
		Version string     `json:"version"`
		Runs    []sarifRun `json:"runs"`
	}
	sarifRun struct {
		Tool struct {
			Driver struct {
				Name  string      `json:"name"`
				Rules []sarifRule `json:"rules"`
			} `json:"driver"`
		} `json:"tool"`
		Results []sarifResult `json:"results"`
	}
	sarifRule struct {
		ID            string              `json:"id"`
		Description   sarifText           `json:"shortDescription"`
		Configuration map[string]Severity `json:"defaultConfiguration"`
	}
	sarifResult struct {
		RuleID    string          `json:"ruleId"`
		RuleIndex int             `json:"ruleIndex"`
		Level     Severity        `json:"level"`
		Message   sarifText       `json:"message"`
		Locations []sarifLocation `json:"locations"`
	}
	sarifLocation struct {
		Physical struct {
			Artifact struct {
				URI string `json:"uri"`
			} `json:"artifactLocation"`
			Region struct {
				StartLine int `json:"startLine"`
			} `json:"region,omitzero"`
		} `json:"physicalLocation"`
	}
	sarifText struct {
		Text string `json:"text"`
	}
)

// sarifEscaper keeps zone text from being read as a link or a placeholder (SARIF §3.11.5, §3.11.6).
var sarifEscaper = strings.NewReplacer("[", `\[`, "]", `\]`, "{", "{{", "}", "}}")

func newSARIF(findings []Finding) sarifLog {
	run := sarifRun{Results: make([]sarifResult, len(findings))}
	run.Tool.Driver.Name = "keyzone"
	for _, rule := range allRules {
		run.Tool.Driver.Rules = append(run.Tool.Driver.Rules, sarifRule{rule.Name, sarifText{rule.Summary}, map[string]Severity{"level": rule.Severity}})
	}
	for i, f := range findings {
		var location sarifLocation
		location.Physical.Artifact.URI, location.Physical.Region.StartLine = fileURI(f.File), f.Line
		index := slices.Index(allRules, ruleNamed(f.Rule))
		run.Results[i] = sarifResult{f.Rule, index, f.Severity, sarifText{sarifEscaper.Replace(f.namedMessage())}, []sarifLocation{location}}
	}
	return sarifLog{"https://json.schemastore.org/sarif-2.1.0.json", "2.1.0", []sarifRun{run}}
}

func fileURI(path string) string {
	uri := url.URL{Path: filepath.ToSlash(filepath.Clean(path))}
	if filepath.IsAbs(path) {
		uri.Scheme, uri.Path = "file", "/"+strings.TrimPrefix(uri.Path, "/")
	}
	return uri.String()
}
