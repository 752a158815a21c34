package masterfile

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func TestAnyByteInANameOrATextReadsBack(t *testing.T) {
	for b := range 256 {
		name, err := zone.ParseName(fmt.Sprintf(`\%03d.example.com`, b))
		if err != nil {
			t.Fatal(err)
		}
		set := zone.RRset{Name: name, Type: dns.TypeTXT, TTL: 60, Data: [][]byte{{2, byte(b), byte(b)}}}
		line := Lines(set)[0]
		file, err := zone.Read(strings.NewReader(line+"\n"), "test", zone.Options{Origin: name.Parent()})
		if err != nil || len(file.Records) != 1 || file.Records[0].Name != name || !bytes.Equal(file.Records[0].Data, set.Data[0]) {
			t.Errorf("%q: %v", line, err)
		}
	}
}
