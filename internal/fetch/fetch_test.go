package fetch

import (
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func resolveTo(addresses ...string) func(context.Context, string) ([]netip.Addr, error) {
	return func(context.Context, string) (found []netip.Addr, _ error) {
		for _, address := range addresses {
			found = append(found, netip.MustParseAddr(address))
		}
		return found, nil
	}
}

// The dialer is a fake, so nothing is sent to any of these addresses.
func TestOnlyPublicAddressesAreDialled(t *testing.T) {
	errDialled := errors.New("dialled")
	get := func(url string, addresses ...string) error {
		_, err := New(Config{LookupIP: resolveTo(addresses...), Dial: func(context.Context, netip.AddrPort) (net.Conn, error) { return nil, errDialled }}).Get(t.Context(), url)
		return err
	}
	for _, address := range strings.Fields(`127.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.1.1 100.64.0.1 198.18.0.1 224.0.0.1 255.255.255.255
		:: ::1 fe80::1 fc00::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1:: 2001::1`) {
		for _, err := range []error{get("https://a.example/", address), get("https://a.example/", "11.0.0.1", address), get("https://" + net.JoinHostPort(address, "443"))} {
			if !errors.Is(err, ErrPrivate) {
				t.Errorf("%s: %v", address, err)
			}
		}
	}
	for _, address := range []string{"11.0.0.1", "::ffff:11.0.0.1", "2600::1", "64:ff9b::11.0.0.1"} {
		if err := get("https://a.example/", address); !errors.Is(err, errDialled) {
			t.Errorf("%s: %v", address, err)
		}
	}
	for _, url := range []string{"http://a.example/", "https://user@a.example/", "file:///a", "https:///a"} {
		if err := get(url, "11.0.0.1"); err == nil || !strings.Contains(err.Error(), "not an https URL") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestWhatAServerCannotMakeTheClientDo(t *testing.T) {
	var followed atomic.Bool
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/elsewhere", http.StatusFound)
		case "/elsewhere":
			followed.Store(true)
		case "/silent":
			<-r.Context().Done()
		default:
			_, _ = w.Write([]byte(strings.Repeat(r.URL.Path[1:], 100)))
		}
	}))
	defer server.Close()
	config := Config{Timeout: time.Minute, MaxBytes: 100, LookupIP: resolveTo("127.0.0.1"), Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, Roots: x509.NewCertPool()}
	get := func(host, path string) (Response, error) {
		return New(config).Get(t.Context(), strings.Replace(server.URL, "127.0.0.1", host, 1)+path)
	}
	if _, err := get("example.com", "/a"); err == nil {
		t.Error("an unknown authority was believed")
	}
	config.Roots.AddCert(server.Certificate())
	if _, err := get("other.example", "/a"); err == nil {
		t.Error("another name's certificate was believed")
	}
	if response, err := get("example.com", "/a"); err != nil || len(response.Body) != 100 {
		t.Error(response, err)
	}
	if _, err := get("example.com", "/ab"); err == nil || !strings.Contains(err.Error(), "over 100 bytes") {
		t.Error(err)
	}
	if response, err := get("example.com", "/moved"); err != nil || response.Status != http.StatusFound || followed.Load() {
		t.Error(response, err)
	}
	config.Timeout = 50 * time.Millisecond
	if _, err := get("example.com", "/silent"); err == nil {
		t.Error("a silent server gave a reply")
	}
}

func TestLifetime(t *testing.T) {
	for control, want := range map[string]time.Duration{
		"": 3590, "public, Max-Age=60": 50, `max-age="60", max-age=30`: 20, "max-age=5": 0, "max-age=60, no-store": 0, "no-cache": 0, "max-age=soon": 0,
	} {
		if got := (Response{Header: http.Header{"Cache-Control": {control}, "Age": {"10"}}}).Lifetime(time.Hour); got != want*time.Second {
			t.Errorf("%q: %s", control, got)
		}
	}
}

func TestLongest(t *testing.T) {
	for control, want := range map[string]time.Duration{
		"": 3600, "max-age=60, max-age=30": 60, "max-age=2, s-maxage=900": 900, "max-age=60, s-maxage=1": 60, "max-age=2, stale-while-revalidate=900": 902, "no-store": 0,
	} {
		if got := (Response{Header: http.Header{"Cache-Control": {control}, "Age": {"10"}}}).Longest(time.Hour); got != want*time.Second {
			t.Errorf("%q: %s", control, got)
		}
	}
}
