package page

import (
	"math/rand/v2"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/keyzone/keyzone/zone"
)

const hostile = `"'><script planted=1>&planted=1#`

// fill makes every text hostile, and leaves out parts at random, so that each branch of a page is drawn.
func fill(t *testing.T, random *rand.Rand, v reflect.Value, now time.Time) {
	switch absent := random.IntN(3) == 0; {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[zone.Name]():
		name, err := zone.ParseName(`\"\'><script\032planted=1>&planted=1#.example`)
		if v.SetString(string(name)); err != nil {
			t.Fatal(err)
		}
	case v.Kind() == reflect.Struct && v.Type() != reflect.TypeFor[time.Time]():
		for _, field := range v.Fields() {
			fill(t, random, field, now)
		}
	case v.Kind() == reflect.Slice:
		length := random.IntN(3)
		v.Set(reflect.MakeSlice(v.Type(), length, length))
		for _, item := range v.Seq2() {
			for fill(t, random, item, now); item.Kind() == reflect.Pointer && item.IsNil(); {
				fill(t, random, item, now)
			}
		}
	case absent:
	case v.Kind() == reflect.Struct:
		v.Set(reflect.ValueOf(now.Add(time.Duration(random.IntN(200)-100) * time.Hour)))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(t, random, v.Elem(), now)
	case v.Kind() == reflect.String:
		v.SetString(hostile)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(1 + random.Int64N(3))
	case v.CanUint():
		v.SetUint(1 + random.Uint64N(3))
	}
}

func TestTextStaysTextOnEveryPage(t *testing.T) {
	random, now := rand.New(rand.NewPCG(1, 2)), time.Unix(1_800_000_000, 0)
	for name, page := range map[string]Page{"overview": Overview, "identity": Identity, "audit": Audit, "reports": Reports} {
		shown := false
		for range 100 {
			var v View
			for len(v.Identities) == 0 {
				fill(t, random, reflect.ValueOf(&v).Elem(), now)
			}
			v.Now, v.List.First, v.List.Next = now, "?q=a", "?after=a"
			reply := httptest.NewRecorder()
			Write(reply, page, v)
			root, err := html.Parse(reply.Body)
			if err != nil {
				t.Fatal(err)
			}
			for node := range root.Descendants() {
				shown = shown || node.Type == html.TextNode && strings.Contains(node.Data, hostile)
				if fault := faultOf(node); fault != "" {
					t.Fatalf("the %s page has %s", name, fault)
				}
			}
		}
		if !shown {
			t.Errorf("the %s page never shows the text", name)
		}
	}
}

func faultOf(node *html.Node) string {
	if node.Type == html.ElementNode && node.Data == "script" {
		return "a script"
	}
	for _, a := range node.Attr {
		if strings.Contains(a.Key, "planted") {
			return "the attribute " + a.Key
		}
		if a.Key != "href" {
			continue
		}
		address, err := url.Parse(a.Val)
		if err != nil || address.Scheme+address.Host != "" || address.Query().Has("planted") || strings.Contains(address.Fragment, "example") {
			return "the link " + a.Val
		}
	}
	return ""
}
