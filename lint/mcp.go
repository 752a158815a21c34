package lint

import (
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
		if !mayBeMCP(record.Data) || !records.ClaimsMCP(zone.JoinTXT(record.Data)) {
			others = append(others, record)
			continue
		}
		parsed, err := records.ParseMCP(zone.JoinTXT(record.Data))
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

// mayBeMCP spares most records the joining of their strings.
func mayBeMCP(rdata []byte) bool {
	const longestStart = 24
	const lowerCase, mcp = 0x202020, 'm'<<16 | 'c'<<8 | 'p'
	var lastThree uint32
	for _, c := range rdata[1:min(len(rdata), longestStart)] {
		if lastThree = lastThree<<8&0xffffff | uint32(c); lastThree|lowerCase == mcp {
			return true
		}
	}
	return false
}
