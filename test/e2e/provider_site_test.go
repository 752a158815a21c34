package e2e

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/azure"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/providers/googledns"
	"github.com/keyzone/keyzone/providers/powerdns"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

// hosted is a site whose zones example.com and _saip.example.com can be at one kind of provider.
type hosted struct {
	*site
	// settings is a zone's configuration.
	settings string
	// other is how someone else reaches example.com.
	other providers.Provider
	// nameserver is empty for a file.
	nameserver string
	// cloud is nil for what is not one.
	cloud *clouds.Cloud
}

var (
	cloudKinds   = []string{"cloudflare", "route53"}
	serverKinds  = []string{"cloudflare", "route53", "bind", "knot"}
	laterKinds   = []string{"googledns", "azure", "powerdns"}
	allKinds     = []string{"cloudflare", "route53", "bind", "knot", "zonefile"}
	updateSecret = base64.StdEncoding.EncodeToString([]byte(clouds.Secret))
)

// newHosted starts a provider that holds example.com and the other zones.
func newHosted(t *testing.T, kind string, others ...string) *hosted {
	t.Helper()
	h, zones := &hosted{site: newSite(t, "")}, append([]string{"example.com"}, others...)
	h.env = append(h.env, "CLOUDFLARE_API_TOKEN="+clouds.Secret, "UPDATE_SECRET="+updateSecret)
	h.env = append(h.env, new(clouds.Route53).Env()...)
	files := map[string]string{}
	for _, origin := range zones {
		files[origin] = "$TTL 1\n@ SOA ns.example.net. admin 1 60 60 600 1\n@ NS ns.example.net."
	}
	var err error
	switch kind {
	case "googledns":
		cloud := clouds.NewGoogle(t, zones...)
		h.cloud, h.env = &cloud.Cloud, append(h.env, cloud.Env()...)
		h.other, err = googledns.New(googledns.Options{Endpoint: cloud.URL, Project: clouds.Project, Token: clouds.Secret})
	case "azure":
		cloud := clouds.NewAzure(t, zones...)
		h.cloud, h.env = &cloud.Cloud, append(h.env, cloud.Env()...)
		token, _ := azure.FixedToken(clouds.Secret)
		h.other, err = azure.New(azure.Options{Endpoint: cloud.URL, Subscription: clouds.Subscription, ResourceGroup: clouds.ResourceGroup, Credentials: token})
	case "powerdns":
		server := peers.StartPowerDNS(t, peers.Primary{Zones: files}, clouds.Secret)
		server.SQL("INSERT INTO domainmetadata (domain_id, kind, content) SELECT id, 'SOA-EDIT-API', 'INCREASE' FROM domains")
		h.nameserver, h.env = server.Addr, append(h.env, "PDNS_API_KEY="+clouds.Secret)
		h.settings = fmt.Sprintf(`{provider: {type: powerdns, endpoint: %q}, confirm: [%q]}`, server.URL, server.Addr)
		h.other, err = powerdns.New(powerdns.Options{Endpoint: server.URL, APIKey: clouds.Secret})
	case "cloudflare":
		h.cloud = &clouds.NewCloudflare(t, 1200, zones...).Cloud
		h.other, err = cloudflare.New(cloudflare.Options{Token: clouds.Secret, Endpoint: h.cloud.URL})
	case "route53":
		h.cloud = &clouds.NewRoute53(t, zones...).Cloud
		keys := aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: clouds.KeyID, SecretAccessKey: clouds.Secret}, nil
		})
		h.other, err = route53.New(t.Context(), route53.Options{Endpoint: h.cloud.URL, Config: &aws.Config{Credentials: keys}})
	case "zonefile":
		h.settings, h.other = "{provider: {type: zonefile, path: keys.zone, negative_ttl: 1}}", zonefile.New(zonefile.Options{Path: h.path("keys.zone")})
	default:
		server := peers.Primaries[strings.Replace(kind, "exec", "knot", 1)](t, peers.Primary{Key: peers.Key{Name: "update", Secret: updateSecret}, Zones: files})
		h.nameserver = server.Addr
		h.settings = fmt.Sprintf(`{provider: {type: rfc2136, server: %q, tsig: update}, confirm: [%[1]q]}`, h.nameserver)
		if kind == "exec" {
			example, _ := filepath.Abs("../../examples/providers/knotc.py")
			h.write("host", fmt.Sprintf("#!/bin/sh\nPATH=$PATH:%s\nexec %s %s --socket %s/knot.sock\n", filepath.Dir(testenv.Program(t, "knotc")), testenv.Program(t, "/usr/bin/python3"), example, server.Dir))
			h.settings = fmt.Sprintf(`{provider: {type: exec, run: [./host]}, confirm: [%q]}`, h.nameserver)
		}
		name, _ := zone.ParseName("update")
		h.other, err = rfc2136.New(rfc2136.Options{Server: h.nameserver, KeyName: name, Secret: []byte(clouds.Secret)})
	}
	if err != nil {
		t.Fatal(err)
	}
	if h.cloud != nil {
		h.nameserver, h.settings = h.cloud.DNS, cloudSettings(kind, h.cloud)
	}
	return h
}

func cloudSettings(kind string, cloud *clouds.Cloud) string {
	if kind == "azure" {
		kind += ", resource_group: " + clouds.ResourceGroup
	}
	return fmt.Sprintf(`{provider: {type: %s, endpoint: %q}, confirm: [%q]}`, kind, cloud.URL, cloud.DNS)
}

// onHosts runs a test on the first kind of provider, and in a long run on all.
func onHosts(t *testing.T, kinds []string, test func(*testing.T, *hosted), others ...string) {
	t.Parallel()
	for i, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			if i > 0 {
				testenv.OnlyLong(t)
			}
			t.Parallel()
			test(t, newHosted(t, kind, others...))
		})
	}
}

// declare writes a configuration that goes on after the first zone. In it, $HOSTED stands for a zone at the provider.
func (h *hosted) declare(rest string) {
	h.configure(strings.ReplaceAll("tsig: {update: {secret: \"${UPDATE_SECRET}\"}}\nzones:\n  example.com: $HOSTED\n"+rest, "$HOSTED", h.settings))
}

// put and drop edit example.com as someone else.
func (h *hosted) put(label string, ttl time.Duration, value string) {
	h.t.Helper()
	if _, err := h.other.AppendRecords(h.t.Context(), "example.com", []libdns.Record{libdns.TXT{Name: label, TTL: ttl, Text: value}}); err != nil {
		h.t.Fatal(err)
	}
}

func (h *hosted) drop(label string) {
	h.t.Helper()
	if _, err := h.other.DeleteRecords(h.t.Context(), "example.com", []libdns.Record{libdns.TXT{Name: label}}); err != nil {
		h.t.Fatal(err)
	}
}

// held lists example.com, but for its apex and the counter of revocations.
func (h *hosted) held() (lines []string) {
	h.t.Helper()
	all, err := h.other.GetRecords(h.t.Context(), "example.com")
	if err != nil {
		h.t.Fatal(err)
	}
	for _, record := range all {
		if rr := record.RR(); rr.Name != "@" && rr.Name != "_keyzone" {
			lines = append(lines, rr.Name+" "+rr.Type+" "+rr.Data)
		}
	}
	slices.Sort(lines)
	return lines
}

// values gives the TXT values at a label of example.com, from its nameserver where it has one.
func (h *hosted) values(label string) (values []string) {
	h.t.Helper()
	if h.nameserver != "" {
		return texts(ask(h.t, h.nameserver, label+".example.com", dns.TypeTXT))
	}
	for _, line := range h.held() {
		if value, ok := strings.CutPrefix(line, label+" TXT "); ok {
			values = append(values, value)
		}
	}
	return values
}

func (h *hosted) wantValues(label string, want ...string) {
	h.t.Helper()
	if got := h.values(label); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		h.t.Fatalf("%s holds %q, want %q", label, got, want)
	}
}

// version changes with every write to example.com.
func (h *hosted) version() string {
	switch {
	case h.cloud != nil:
		return fmt.Sprint(slices.DeleteFunc(h.cloud.Calls(), func(call clouds.Call) bool { return !call.Writes() }))
	case h.nameserver != "":
		return fmt.Sprint(ask(h.t, h.nameserver, "example.com", dns.TypeSOA).Answer)
	}
	return h.read("keys.zone")
}

// settled fails if another run finds anything to do.
func (h *hosted) settled() {
	h.t.Helper()
	h.version()
	before := h.version()
	h.must("plan", "--check")
	h.must("apply")
	if out := h.must("rotate"); out != "" || h.version() != before {
		h.t.Fatalf("a second run wrote: %s", out)
	}
}

// revokeCachedFor revokes, and fails unless the bound for caches lies about ttl ahead.
func (h *hosted) revokeCachedFor(ttl time.Duration, args ...string) {
	h.t.Helper()
	const rounding = 5 * time.Second
	start := time.Now()
	until := decode[struct {
		At time.Time `json:"cached_until"`
	}](h.t, h.must(append([]string{"revoke", "--json"}, args...)...)).At
	if until.Before(start.Add(ttl-rounding)) || until.After(time.Now().Add(ttl+rounding)) {
		h.t.Fatalf("caches are said to forget the key after %v, want %v", until.Sub(start), ttl)
	}
}

// numberedKey gives an Ed25519 public key.
func numberedKey(n int) []byte {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", n)).Public().(ed25519.PublicKey)
}

func saipValue(n int) string {
	return "v=saip1; pk=" + base64.RawURLEncoding.EncodeToString(numberedKey(n))
}

// saipFleet declares agents whose holders keep the keys.
func saipFleet(size int) string {
	text := "domains:\n  example.com:\n    saip:\n      vendor: {re: re.example.net}\n      agents:\n"
	for n := range size {
		text += fmt.Sprintf("        a%d: {public_key: \"%x\"}\n", n, numberedKey(n))
	}
	return text
}
