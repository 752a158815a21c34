package zonefile

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

const heading = "; keyzone keeps its records in this file. Read it with $INCLUDE.\n"

// inheritedTTL stands in for the including zone's $TTL, which a record with no TTL of its own has.
const inheritedTTL = "$TTL 3600\n"

// fragment is the file's text, and what it says.
type fragment struct {
	text []byte
	*zone.File
}

func parse(text []byte, path string, origin zone.Name) (*fragment, error) {
	file, err := zone.Read(bytes.NewReader(slices.Concat([]byte(inheritedTTL), bytes.TrimPrefix(text, []byte("\ufeff")))), path, zone.Options{Origin: origin})
	if err != nil {
		return nil, err
	}
	for _, problem := range file.Problems {
		problem.Line--
		return nil, problem
	}
	for i, record := range file.Records {
		if file.Records[i].Line--; !record.Name.Within(origin) {
			return nil, fmt.Errorf("%s:%d: %s is not in the zone %s", path, record.Line-1, record.Name.Bare(), origin.Bare())
		}
	}
	return &fragment{text, file}, nil
}

func (f *fragment) records() []providers.Record {
	records := make([]providers.Record, len(f.Records))
	for i, record := range f.Records {
		records[i] = providers.Record{Key: providers.Key{Name: record.Name, Type: record.Type}, TTL: record.TTL, Data: record.Data, Ref: fmt.Sprint(record.Line)}
	}
	return records
}

func line(r providers.Record) string {
	return fmt.Sprintf("%s\t%d\tIN\t%s\t%s\n", r.Name, r.TTL, dns.Type(r.Type), zone.DataText(r.Type, r.Data))
}

func sameRecords(a, b []providers.Record) bool {
	return slices.EqualFunc(a, b, func(a, b providers.Record) bool {
		return a.Key == b.Key && a.TTL == b.TTL && bytes.Equal(a.Data, b.Data)
	})
}

// edit gives the text with the changes made. It drops and appends whole lines.
// Where that would alter another record, it writes every record out in full.
func (f *fragment) edit(changes []providers.Change) ([]byte, error) {
	records, held := f.records(), map[providers.Key][]providers.Record{}
	for _, record := range records {
		held[record.Key] = append(held[record.Key], record)
	}
	var added []providers.Record
	type placed struct {
		providers.Key
		line, data string
	}
	removed, dropped := map[placed]bool{}, map[string]bool{}
	for _, change := range changes {
		for _, edit := range change.Edits {
			now := held[providers.Key{Name: change.Name, Type: edit.Type}]
			if !sameRecords(now, edit.Old) {
				return nil, providers.ErrConflict
			}
			for i, old := range edit.Old { // lines may have moved since they were read
				if slices.ContainsFunc(edit.Remove, func(r providers.Record) bool { return r.Ref == old.Ref && bytes.Equal(r.Data, old.Data) }) {
					removed[placed{old.Key, now[i].Ref, string(old.Data)}], dropped[now[i].Ref] = true, true
				}
			}
			added = append(added, edit.Add...)
		}
	}
	want := append(slices.DeleteFunc(records, func(r providers.Record) bool { return removed[placed{r.Key, r.Ref, string(r.Data)}] }), added...)
	var text []byte
	if len(f.text) == 0 {
		text = []byte(heading)
	}
	for i, old := range slices.Collect(strings.Lines(string(f.text))) {
		if !dropped[fmt.Sprint(i+1)] {
			text = append(text, strings.TrimSuffix(old, "\n")+"\n"...)
		}
	}
	for _, record := range added {
		text = append(text, line(record)...)
	}
	if edited, err := parse(text, f.Path, f.Origin); err == nil && sameRecords(edited.records(), want) {
		return text, nil
	}
	text = nil
	for _, comment := range f.Comments {
		text = append(text, ";"+comment.Text+"\n"...)
	}
	for _, record := range want {
		text = append(text, line(record)...)
	}
	return text, nil
}
