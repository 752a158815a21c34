package providers_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/zone"
)

func ExampleEngine_Converge() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	origin, _ := zone.ParseName("example.com")
	name, _ := origin.Child("_saip")

	// Any libdns provider can stand here.
	engine := providers.New(zonefile.New(zonefile.Options{Path: filepath.Join(dir, "keys.zone")}), origin)
	wants := []providers.Want{{Key: providers.Key{Name: name, Type: dns.TypeTXT}, TTL: 300, Data: [][]byte{zone.PackTXT("v=saip1")}}}
	for range 2 {
		outcomes, err := engine.Converge(context.Background(), wants, providers.Options{})
		fmt.Println(outcomes[0].Written, err)
	}
	// Output:
	// true <nil>
	// false <nil>
}
