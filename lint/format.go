package lint

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Format is a way to write findings.
type Format string

// The formats.
const (
	Text   Format = "text"   // file:line: severity: message [rule]
	JSON   Format = "json"   // {"findings": [...]}
	GitHub Format = "github" // workflow commands, which annotate a pull request
	SARIF  Format = "sarif"  // SARIF 2.1.0
)

// ParseFormat reads a format's name.
func ParseFormat(name string) (Format, error) {
	switch format := Format(name); format {
	case Text, JSON, GitHub, SARIF:
		return format, nil
	}
	return "", fmt.Errorf("unknown format %q; use text, json, github or sarif", name)
}

// Write writes findings. Nothing in a zone or a file's name can break out of the format.
func Write(out io.Writer, format Format, findings []Finding) error {
	if _, err := ParseFormat(string(format)); err != nil {
		return err
	}
	w := bufio.NewWriter(out)
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	var err error
	switch format {
	case JSON:
		err = encoder.Encode(map[string][]Finding{"findings": append([]Finding{}, findings...)})
	case SARIF:
		err = encoder.Encode(newSARIF(findings))
	case GitHub:
		for _, f := range findings {
			_, _ = w.WriteString(f.annotation() + "\n") // Flush gives the error
		}
	default:
		for _, f := range findings {
			_, _ = w.WriteString(f.String() + "\n")
		}
	}
	if err != nil {
		return err
	}
	return w.Flush()
}

// String gives the finding as one line of text that is safe on a terminal.
func (f Finding) String() string {
	place := f.File
	if f.Line > 0 {
		place += ":" + strconv.Itoa(f.Line)
	}
	return printable(fmt.Sprintf("%s: %s: %s [%s]", place, f.Severity, f.namedMessage(), f.Rule))
}

// namedMessage says which record is meant, where no line does.
func (f Finding) namedMessage() string {
	if f.Line == 0 && f.Name != "" && !strings.Contains(f.Message, f.Name.Bare()) {
		return f.Name.Bare() + ": " + f.Message
	}
	return f.Message
}

func printable(text string) string {
	var safe strings.Builder
	for _, c := range text {
		if strconv.IsPrint(c) && c != utf8.RuneError {
			safe.WriteRune(c)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRuneToASCII(c), "'"))
		}
	}
	// GitHub's runner also obeys this older marker, anywhere in a line of its log.
	return strings.ReplaceAll(safe.String(), "##[", `#\x23[`)
}

var (
	annotationData     = strings.NewReplacer("%", "%25")
	annotationProperty = strings.NewReplacer("%", "%25", ":", "%3A", ",", "%2C")
	annotationLevels   = map[Severity]string{Error: "error", Warning: "warning", Note: "notice"}
)

func (f Finding) annotation() string {
	place := "file=" + annotationProperty.Replace(printable(f.File))
	if f.Line > 0 {
		place += ",line=" + strconv.Itoa(f.Line)
	}
	return fmt.Sprintf("::%s %s,title=%s::%s", annotationLevels[f.Severity], place, f.Rule, annotationData.Replace(printable(f.namedMessage())))
}

// Summary counts findings, as in "2 errors, 1 warning".
func Summary(findings []Finding) string {
	counts := map[Severity]int{}
	for _, f := range findings {
		counts[f.Severity]++
	}
	var parts []string
	for _, severity := range []Severity{Error, Warning, Note} {
		if count := counts[severity]; count == 1 {
			parts = append(parts, "1 "+string(severity))
		} else if count > 1 {
			parts = append(parts, fmt.Sprintf("%d %ss", count, severity))
		}
	}
	if len(parts) == 0 {
		return "no findings"
	}
	return strings.Join(parts, ", ")
}
