package e2e

import (
	"bytes"
	"fmt"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"github.com/keyzone/keyzone/internal/testenv"
)

// rendered is a page as Chromium holds it once it has loaded.
type rendered struct{ *html.Node }

// browse fails if the page writes to the console, as it does when its content policy blocks something.
func browse(t *testing.T, address string) rendered {
	t.Helper()
	var log bytes.Buffer
	browser := exec.CommandContext(t.Context(), testenv.Program(t, "chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--user-data-dir="+t.TempDir(),
		"--disable-background-networking", "--disable-component-update", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--enable-logging=stderr", "--dump-dom", address)
	browser.Stderr = &log
	output, err := browser.Output()
	if err != nil || strings.Contains(log.String(), ":CONSOLE") {
		t.Fatalf("%v\n%s", err, &log)
	}
	root, err := html.Parse(bytes.NewReader(output))
	if err != nil {
		t.Fatal(err)
	}
	page := rendered{root}
	for _, link := range slices.Concat(page.values("", "href"), page.values("", "src"), page.values("", "action")) {
		if parsed, err := url.Parse(link); err != nil || parsed.Host+parsed.Scheme != "" {
			t.Fatalf("the page refers to %s", link)
		}
	}
	return page
}

func (r rendered) text() string {
	var text strings.Builder
	for node := range r.Descendants() {
		if node.Type == html.TextNode {
			text.WriteString(node.Data)
		}
	}
	return text.String()
}

// values gives an attribute's values on the elements of one kind, or of any.
func (r rendered) values(element, attribute string) (values []string) {
	for node := range r.Descendants() {
		for _, a := range node.Attr {
			if a.Key == attribute && (element == "" || node.Data == element) {
				values = append(values, a.Val)
			}
		}
	}
	return values
}

func (r rendered) links(holding string) []string {
	return slices.DeleteFunc(r.values("a", "href"), func(link string) bool { return !strings.Contains(link, holding) })
}

func TestPageInChromium(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const hostile = `<img src=x onerror="document.title='run'"></td><script>alert(1)</script>&amp;`
	s := newWebSite(t, "http_hosts: [keyzone.example]", strings.Replace(webZones, "crawler: {},", "crawler: {ttl: 1, drain: 1h},", 1))
	s.edit("[ns1.example.net]}", "[ns1.example.net], negative_ttl: 1}")
	s.edit("example.org: {nameservers: [ns1.example.net]", "example.org: {nameservers: [ns1.example.net], negative_ttl: 3600")
	s.serve()
	site := "http://operator:" + s.newToken("reader", "--allow", "status", "--names", "*") + "@" + s.http + "/"
	roster := "name,public_key\n"
	for n := range 70 {
		roster += fmt.Sprintf("washer-%02d,%s\n", n, keyText(n))
	}
	s.write("washers.csv", roster)
	s.must("enroll", "example.com", "--from", "washers.csv")
	s.must("revoke", "washer-03", "--reason", hostile)
	s.must("rotate", "crawler._saip.example.com", "crawler._saip.example.org")
	s.awaitStates("crawler._saip.example.com", "draining active", false)

	page := browse(t, site)
	mustContain(t, page.text(), "All is well", "example.org", "70 enrolled, 1 revoked", "deliver the key", "retire the key", hostile)
	for _, bar := range []string{"pending ahead", "active", "draining", "revoked"} {
		if !slices.Contains(page.values("rect", "class"), bar) {
			t.Errorf("no timeline has a bar for %s", bar)
		}
	}

	first := browse(t, site+"?q=Washer-")
	second := browse(t, site+first.links("after=")[0])
	listed := slices.Concat(first.links("identity?"), second.links("identity?"))
	if len(listed) != 71 || len(slices.Compact(listed)) != 71 || len(second.links("after=")) > 0 {
		t.Fatalf("want each washer once, on two pages; got %v", listed)
	}
	mustContain(t, browse(t, site+listed[3]).text(), "washer-03._saip.example.com", "external", "a batch of 70", hostile)
	if declared := browse(t, site+"?q=washer&only=declared").links("identity?"); len(declared) != 1 {
		t.Fatalf("want the one declared washer, got %v", declared)
	}
	mustContain(t, browse(t, site+"audit").text(), "made token", "asked to rotate", hostile)
	if searched := browse(t, site+"?q="+url.QueryEscape(`">`+hostile)); !slices.Equal(searched.values("input", "value"), []string{`">` + hostile, "declared"}) {
		t.Fatalf("the search did not stay text: %s", searched.text())
	}
}

func TestPageOnlyReads(t *testing.T) {
	t.Parallel()
	s := newWebSite(t, "", webZones)
	s.serve()
	response, err := s.client.Get(s.url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	mustContain(t, response.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	mustContain(t, s.answers(200, "", "/style.css", ""), ".timeline")
	mustContain(t, s.answers(200, "", "/?q=%00%ff", ""), "No identity")
	s.answers(405, "", "/", "{}")
	s.answers(404, "", "/identity?name=nobody", "")
	s.answers(400, "", "/audit?before=x", "")
}
