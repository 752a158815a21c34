package zonefile

import (
	"testing"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// FuzzEdit removes a file's first record, which must leave all the others as they were.
func FuzzEdit(f *testing.F) {
	for _, seed := range []string{
		"a 60 TXT x\nb TXT y", "\ufeffa TXT ( x\r\n y ) ; note\r\n TXT z\r\n", "$ORIGIN sub\n$TTL 5\na A 192.0.2.1\n@ NS ns\n", "$GENERATE 1-3 h$ TXT x\n",
	} {
		f.Add(seed)
	}
	origin, _ := zone.ParseName("example.com")
	f.Fuzz(func(t *testing.T, text string) {
		before, err := parse([]byte(text), "keys.zone", origin)
		if err != nil || len(before.Records) == 0 {
			return
		}
		all := before.records()
		edit := providers.Edit{Type: all[0].Type, Remove: all[:1]}
		for _, record := range all {
			if record.Key == all[0].Key {
				edit.Old = append(edit.Old, record)
			}
		}
		edited, err := before.edit([]providers.Change{{Name: all[0].Name, Edits: []providers.Edit{edit}}})
		if err != nil {
			t.Fatal(err)
		}
		if after, err := parse(edited, "keys.zone", origin); err != nil || len(edit.Old)-len(edit.Kept()) == 1 && !sameRecords(after.records(), all[1:]) {
			t.Fatalf("%q became %q: %v", text, edited, err)
		}
	})
}
