package roster

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/parallel"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/zone"
)

// Limits of a file.
const (
	maxRow = 64 << 10
	// maxTitle is how many lines may stand above the header.
	maxTitle = 50
	// maxProblems is where reading stops, since the file is then surely not a roster.
	maxProblems = 10_000
)

// layout is where a file has each column; -1 if nowhere.
type layout struct {
	comma                   rune
	name, key, mac, asn, ip int
	width                   int
	// above counts the lines up to and including the header.
	above int
}

// Roster is what a file holds.
type Roster struct {
	Devices  []Device
	Problems Problems
	// Ignored names the columns that mean nothing to keyzone.
	Ignored []string
}

// ReadCSV reads a file as it comes, and keeps only each device's name, key and
// tags. progress is called with the rows read so far.
func ReadCSV(file io.Reader, domain zone.Name, progress func(rows int)) (*Roster, error) {
	const chunkSize = 4096
	source := &boundedRows{reader: textfile.NewReader(file)}
	text, roster := bufio.NewReaderSize(source, maxRow), &Roster{}
	columns, err := roster.findHeader(text, source)
	if err != nil {
		return nil, err
	}
	rows := csv.NewReader(text)
	rows.Comma, rows.FieldsPerRecord, rows.ReuseRecord, rows.TrimLeadingSpace = columns.comma, -1, true, columns.comma != '\t'
	var chunk []written
	for len(roster.Problems) < maxProblems {
		source.sinceRow = 0
		row, err := rows.Read()
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			roster.Problems = append(roster.Problems, Problem{Line: columns.above + syntax.StartLine, Cause: syntax.Err.Error()})
			continue
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		line, _ := rows.FieldPos(0)
		if chunk = columns.add(chunk, row, columns.above+line); len(chunk) == chunkSize {
			roster.parse(domain, chunk)
			chunk = chunk[:0]
			progress(len(roster.Devices))
		}
	}
	roster.parse(domain, chunk)
	return roster, nil
}

// boundedRows fails when one row runs on, as after a quote that is never closed.
// It also takes a lone CR, as old Macs write it, for the end of a line.
type boundedRows struct {
	reader   io.Reader
	sinceRow int
	afterCR  bool
}

func (b *boundedRows) Read(p []byte) (int, error) {
	if b.sinceRow > maxRow {
		return 0, fmt.Errorf("a row is longer than %d bytes; look for a quote that is not closed", maxRow)
	}
	n, err := b.reader.Read(p)
	kept := p[:0]
	for _, c := range p[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !b.afterCR {
			kept = append(kept, c)
		}
		b.afterCR = c == '\r'
	}
	b.sinceRow += n
	return len(kept), err
}

// findHeader skips a title, and learns the separator from the line that names the columns.
func (r *Roster) findHeader(text *bufio.Reader, source *boundedRows) (layout, error) {
	for number := 1; number <= maxTitle; number++ {
		source.sinceRow = 0
		line, err := text.ReadString('\n')
		for _, comma := range ",;\t|" {
			reader := csv.NewReader(strings.NewReader(line))
			reader.Comma, reader.LazyQuotes = comma, true
			cells, _ := reader.Read()
			if columns, ignored, headerErr := readHeader(cells); columns.name >= 0 && columns.key >= 0 {
				columns.comma, columns.above, r.Ignored = comma, number, ignored
				return columns, headerErr
			}
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return layout{}, err
		}
	}
	return layout{}, fmt.Errorf("no header: one of the first %d lines must name the columns name and public_key", maxTitle)
}

var headerNoise = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00a0", "", `"`, "")

func readHeader(cells []string) (columns layout, ignored []string, err error) {
	columns = layout{name: -1, key: -1, mac: -1, asn: -1, ip: -1, width: len(cells)}
	places := map[string]*int{"name": &columns.name, "publickey": &columns.key, "mac": &columns.mac, "asn": &columns.asn, "ip": &columns.ip}
	for i, cell := range cells {
		switch place := places[headerNoise.Replace(strings.ToLower(strings.TrimSpace(cell)))]; {
		case place == nil && strings.TrimSpace(cell) != "":
			ignored = append(ignored, cell)
		case place == nil:
		case *place >= 0:
			err = fmt.Errorf("the header names the column %q twice", cell)
		default:
			*place = i
		}
	}
	return columns, ignored, err
}

// written is a row before it is checked.
type written struct {
	Fields
	line     int
	overlong bool
}

// add appends a row, unless it is blank or repeats the header.
func (l layout) add(chunk []written, row []string, line int) []written {
	filled := func(cell string) bool { return strings.TrimSpace(cell) != "" }
	cell := func(column int) string {
		if column < 0 || column >= len(row) {
			return ""
		}
		return strings.TrimSpace(row[column])
	}
	fields := Fields{cell(l.name), cell(l.key), cell(l.mac), cell(l.asn), cell(l.ip)}
	if !slices.ContainsFunc(row, filled) || strings.EqualFold(fields.Name, "name") && len(fields.PublicKey) <= len("public_key") && fields.PublicKey != "" {
		return chunk
	}
	return append(chunk, written{fields, line, slices.ContainsFunc(row[min(len(row), l.width):], filled)})
}

// parse checks rows on every core, since validating a key is most of the work.
func (r *Roster) parse(domain zone.Name, chunk []written) {
	devices, errs := make([]Device, len(chunk)), make([]error, len(chunk))
	_ = parallel.Each(len(chunk), func(i int) error { // it goes on after a bad row, so that all are reported
		if devices[i], errs[i] = Parse(domain, chunk[i].Fields); errs[i] == nil && chunk[i].overlong {
			errs[i] = errors.New("the row has more cells than the header; quote a cell that holds a list")
		}
		return nil
	})
	for i, device := range devices {
		if device.Line = chunk[i].line; errs[i] != nil {
			r.Problems = append(r.Problems, Problem{Line: device.Line, Cause: errs[i].Error()})
		} else {
			r.Devices = append(r.Devices, device)
		}
	}
}
