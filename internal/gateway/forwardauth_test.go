package gateway

import (
	"errors"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/test/peers"
)

// asking is a forward-auth request as Traefik and Caddy send it.
func asking(method, target, lines string) string {
	return "GET /auth HTTP/1.1\r\nHost: gateway\r\nX-Forwarded-Method: " + method + "\r\nX-Forwarded-Uri: " + target + "\r\nX-Forwarded-Host: " + host + "\r\n" + lines + "\r\n"
}

func TestForwardAuthProvesNoBody(t *testing.T) {
	_, address := start(t, Options{})
	_, strict := start(t, Options{Verify: httpproof.Options{Require: true}})
	for _, s := range signers {
		for _, c := range []struct {
			method, signedBody, lines string
			proved                    bool
		}{
			{"GET", "", "", true},
			{"POST", "ping", "", false},
			{"POST", "", "X-Forwarded-Content-Length: 0\r\n", false}, // a body may have been added, and this line too
			{"GET", "", "X-Forwarded-Content-Length: 4\r\n", false},
			{"GET", "", "Content-Length: 4\r\n", false},
		} {
			ask := func() string { return asking(c.method, "/a?b", c.lines+s.lines(c.method, "/a?b", c.signedBody)) }
			proved := c.proved || s.record == saipName
			if header := want(t, address, ask(), "200"); (header.Get(recordHeader) == s.record) != proved || header.Get(bodyHeader) != "" {
				t.Errorf("%s, %+v: %v", s.record, c, header)
			}
			want(t, strict, ask(), map[bool]string{true: "200", false: "403"}[proved])
		}
		want(t, address, asking("GET", "/other", s.lines("GET", "/", "")), "403")
		if s.record != apertoidName {
			want(t, address, asking("POST", "/other", s.lines("POST", "/", "ping")), "403")
		}
	}
}

func TestForwardAuthBelievesOnlyItsProxy(t *testing.T) {
	_, address := start(t, Options{})
	_, elsewhere := start(t, Options{Proxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	signed := func() string { return signers[2].lines("GET", "/public", "") }
	want(t, elsewhere, asking("GET", "/public", signed()), "403 forward-auth answers only")
	want(t, address, asking("GET", "/admin", "X-Original-URI: /public\r\n"+signed()), "400")
	want(t, address, asking("GET", "/admin", "X-Forwarded-Uri: /public\r\n"+signed()), "400")
	want(t, address, request("GET", "/auth", "X-Original-URI: /public\r\n"+signed(), ""), "400")
	want(t, address, strings.Replace(asking("GET", "/public", signed()), host, host+"/a", 1), "400")
	want(t, address, asking("GET", "/public", "Keyzone_Domain: a\r\n"+signed()), "403")
	if header := want(t, address, request("GET", "/auth", "X-Original-URI: /public\r\nX-Original-Method: GET\r\n"+signed(), ""), "200"); header.Get(domainHeader) != "example.com" {
		t.Error(header)
	}
}

func TestTheManualsRecipes(t *testing.T) {
	manual := string(must(os.ReadFile("../../docs/guides/forward-auth.md")))
	for name, proxy := range map[string]struct {
		run                func(testing.TB, string) *peers.Daemon
		language, addition string
		// The replies to a header that could pass for one of the gateway's: in another spelling, and under another name.
		misspelt, unlisted string
		hidesBodyOfGET     bool
	}{
		"nginx":                    {peers.Nginx, "nginx", "", "200 [] /", "403", false},
		"Caddy":                    {peers.Caddy, "caddyfile", "", "200 [] /", "200 [] /", false},
		"Traefik":                  {peers.Traefik, "yaml", "", "403", "403", true},
		"Traefik with forwardBody": {peers.Traefik, "yaml", "        forwardBody: true\n        maxBodySize: 1024\n", "403", "403", false},
	} {
		t.Run(name, func(t *testing.T) {
			g, address := start(t, Options{Verify: httpproof.Options{Hosts: []string{host}}})
			recipe := regexp.MustCompile("(?s)```" + proxy.language + "\n(.*?)```").FindStringSubmatch(manual)[1] + proxy.addition
			front := proxy.run(t, strings.NewReplacer("127.0.0.1:8400", address, "127.0.0.1:3000", backend(t, echo).Host).Replace(recipe)).Addr
			ask := func(raw string) string {
				_, reader := open(t, front, raw)
				reply, _ := readReply(reader)
				return reply
			}
			testenv.Eventually(t, "the routes", func() error { // Traefik listens before it has them
				if reply := ask(request("GET", "/", "", "")); !strings.HasPrefix(reply, "200 ") {
					return errors.New(reply)
				}
				return nil
			})
			const target, misspelt = "/a%2Fb?x=%20y", "KEYZONE_PROTOCOL: c\r\nKeyzone.Domain: d\r\n"
			forged := "Keyzone-Domain: a\r\nkeyzone-record: b\r\n"
			if proxy.misspelt != "403" {
				forged += misspelt
			}
			for _, s := range signers {
				raw := request("GET", target, forged+s.lines("GET", target, ""), "")
				want(t, front, raw, "200 "+s.named(false)+" "+target)
				want(t, front, raw, "403")
				want(t, front, request("GET", "/admin", "X-Forwarded-Uri: /\r\n"+s.lines("GET", "/", ""), ""), "403")
				want(t, front, signer{record: "down" + s.record[3:]}.request("GET", "/", ""), "503")
				named := map[bool]string{true: s.named(false), false: "[]"}[s.record == saipName]
				want(t, front, s.request("POST", "/", "ping"), "200 "+named+" / ping")
				if proxy.hidesBodyOfGET { // as the manual warns
					named = s.named(false)
				}
				for _, rest := range []string{"Content-Length: 5\r\n\r\nadded", "Transfer-Encoding: chunked\r\n\r\n5\r\nadded\r\n0\r\n\r\n"} {
					got := ask("GET / HTTP/1.1\r\nHost: " + host + "\r\n" + s.lines("GET", "/", "") + rest)
					// Caddy sends the body of a GET to the gateway, and may have none left for the backend.
					if !strings.HasPrefix(got, "200 "+named+" /") && (name != "Caddy" || got != "502 ") {
						t.Errorf("%s, with a body added to a GET: %q", s.record, got)
					}
				}
			}
			want(t, front, request("GET", "/", forged, ""), "200 [] /")
			want(t, front, request("GET", "/", misspelt, ""), proxy.misspelt)
			want(t, front, request("GET", "/", "Keyzone-Body: proved\r\n", ""), proxy.unlisted)
			want(t, front, request("GET", "/", "X-Forwarded-For: 192.0.2.1\r\n"+signer{record: officeName}.lines("GET", "/", ""), ""), "403")
			g.Shutdown(t.Context())
			want(t, front, request("GET", "/", "", ""), "50")
		})
	}
}
