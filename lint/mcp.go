package lint

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// checkMCP judges the records for the MCP registry among a name's TXT records, and gives the others.
func (c *identityChecker) checkMCP(texts []*zone.Record) (others []*zone.Record) {
	var first *zone.Record
	others = texts[:0]
	for _, record := range texts {
		if !mayBeMCP(record.Data) || !records.ClaimsMCP(textOf(record)) {
			others = append(others, record)
			continue
		}
		parsed, err := records.ParseMCP(textOf(record))
		problems, _ := errors.AsType[records.Problems](err)
		for _, problem := range problems {
			c.add((&protocol{recordRule: ruleMCPRecord, keyRule: ruleMCPKey}).ruleFor(problem.Cause), record, problem.Message)
		}
		if !parsed.Key.IsZero() {
			c.noteKey(parsed.Key, record)
		}
		domain := record.Name
		for rest := domain; len(rest) > 1; rest = rest.Parent() {
			if label := rest.Label(); label[0] == '_' || label == "*" || label == "mcp-auth" || label == "mcp-registry" {
				domain = rest.Parent()
			}
		}
		switch {
		case domain != record.Name && !c.world.aliased[record.Name]:
			c.add(ruleMisplaced, record, fmt.Sprintf("%s holds an MCP record, and the registry looks only at the domain itself; move it to %s", record.Name.Bare(), domain.Bare()))
		case first != nil:
			c.add(ruleMCPSeveral, record, fmt.Sprintf("%s has another MCP key%s, and each one can log in; unless this is a rotation, remove the old one", record.Name.Bare(), where(first, record)))
		default:
			first = record
		}
	}
	return others
}

// mayBeMCP spares most records the copies that ClaimsMCP makes: one string in which no value starts with mc cannot hold v=MCP.
func mayBeMCP(rdata []byte) bool {
	if int(rdata[0]) != len(rdata)-1 {
		return true
	}
	for rest := rdata[1:]; ; {
		at := bytes.IndexByte(rest, '=')
		if at < 0 {
			return false
		}
		if rest = rest[at+1:]; mayStartWith(rest, "mc") {
			return true
		}
	}
}

// mayStartWith takes the letters in either case, and gives up at a byte that may be part of a space.
func mayStartWith(text []byte, letters string) bool {
	for i, c := range text[:min(len(text), len(letters))] {
		if c|0x20 != letters[i] {
			return c <= ' ' || c > '~'
		}
	}
	return len(text) >= len(letters)
}
