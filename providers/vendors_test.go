package providers_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/azure"
	"github.com/keyzone/keyzone/providers/googledns"
	"github.com/keyzone/keyzone/providers/program"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/zone"
)

func TestDNSSECStatusAndDS(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		describe := func() providers.Description {
			described, err := h.open(clouds.Secret).(providers.Describer).Describe(h.ctx(), h.origin)
			h.check(err)
			return described
		}
		if before := describe(); before.Signed || len(before.DS) > 0 {
			t.Errorf("an unsigned zone is %+v", before)
		}
		want := clouds.DS
		if h.powerDNS != nil {
			h.powerDNS.Tool("secure-zone", "example.com")
			want = h.powerDNS.Tool("export-zone-ds", "example.com")
		} else {
			h.cloud.Sign(time.Now().Add(time.Hour))
		}
		if after := describe(); !after.Signed || len(after.DS) != 1 || !strings.Contains(strings.ToUpper(want), strings.ToUpper(zone.DataText(dns.TypeDS, after.DS[0]))) {
			t.Errorf("got %+v, want %s", after, want)
		}
	}, "cloudflare", "route53", "googledns", "azure", "powerdns")
}

func TestPowerDNSKeepsWhatItDoesNotServe(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		const insert = "INSERT INTO records (domain_id, name, type, content, ttl, disabled) VALUES (1, ?, 'TXT', ?, 300, ?)"
		long := strings.Repeat("x", 400)
		h.powerDNS.Tool("set-kind", "example.com", "master")
		for _, name := range []string{"key", "agent-0003._saip"} {
			h.powerDNS.SQL(insert, name+".example.com", `"off"`, true)
			h.powerDNS.SQL(insert, name+".example.com", `"`+long+`"`, false)
		}
		h.powerDNS.SQL("INSERT INTO comments (domain_id, name, type, modified_at, account, comment) VALUES (1, 'key.example.com', 'TXT', 1, '', 'ticket 7')")
		for _, step := range [][2]string{{"a", "none"}, {"", "a"}, {"", long}} {
			h.converge(h.want("key", step[0], step[1]))
			h.converge(h.fleet(10, step[0], step[1])...)
			if step[1] == "a" {
				h.serves("key", long)
			}
		}
		h.serves("key")
		h.serves("agent-0003._saip")
		calls := h.calls.Calls()
		if held := h.powerDNS.Zone("example.com"); strings.Count(held, `"\"off\"", "disabled": true`) != 2 || !strings.Contains(held, "ticket 7") {
			t.Errorf("the zone is %s", held)
		}
		if !slices.ContainsFunc(calls, func(call clouds.Call) bool { return strings.HasSuffix(call.URL, "/notify") }) {
			t.Error("the secondaries were not notified")
		}

		h.powerDNS.SQL(insert, "hidden.example.com", `"off"`, true)
		h.calls.Fail(func(call clouds.Call) clouds.Fault { // as a proxy may
			return map[bool]clouds.Fault{true: clouds.Deny}[strings.Contains(call.URL, "search-data")]
		})
		if h.converge(h.want("hidden", "a")); strings.Count(h.powerDNS.Zone("example.com"), `"disabled": true`) != 3 {
			t.Error("without a search, a disabled record was lost")
		}
	}, "powerdns")
}

func TestGoogleLeavesARoutingPolicyAlone(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.calls.(*clouds.Google).Route("key.example.com")
		says(t, h.try(h.open(clouds.Secret), h.want("key", "a"), h.want("free", "a")), "routing policy")
		h.serves("free", "a")
	}, "googledns")
}

func TestAzureKeepsMetadataAndLeavesAliasesAlone(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		cloud := h.calls.(*clouds.Azure)
		cloud.Put("example.com", "key", "TXT", `{"TTL": 300, "metadata": {"owner": "mail"}, "TXTRecords": [{"value": ["the", "irs"]}]}`)
		cloud.Put("example.com", "empty", "TXT", `{"TTL": 300}`)
		cloud.Put("example.com", "alias", "CNAME", `{"TTL": 300, "targetResource": {"id": "/subscriptions/x"}}`)
		says(t, h.try(h.open(clouds.Secret), h.want("key", "a"), h.want("empty", "a"), h.alias("alias")), "has an alias")
		h.serves("empty", "a")
		if records, _ := h.served("key", dns.TypeTXT); !strings.Contains(fmt.Sprint(records), `"the" "irs"`) || cloud.Metadata("example.com", "key", "TXT")["owner"] != "mail" {
			t.Errorf("left %v, with %v", records, cloud.Metadata("example.com", "key", "TXT"))
		}
		says(t, h.try(h.open(clouds.Secret), h.want("bytes", "\xff")), "only UTF-8")
		h.origin = h.name("other")
		says(t, h.try(h.open(clouds.Secret), h.want("key.other", "", "a")), "check `subscription` and `resource_group`")
	}, "azure")
}

func setEnv(t *testing.T, entries ...string) {
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(name, value)
	}
}

func writeFile(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// credentialCase is an environment, and a part of the error that it leads to, if any.
type credentialCase struct {
	env     []string
	refusal string
}

func tryCredentials(t *testing.T, base []string, cases map[string]credentialCase, open func() providers.Provider) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			setEnv(t, append(base, c.env...)...)
			h := newHost(t)
			if err := h.try(open(), h.want("key", name)); c.refusal == "" {
				h.check(err)
			} else if says(t, err, c.refusal); strings.Contains(err.Error(), "wrong-secret") {
				t.Errorf("the error holds the secret: %v", err)
			}
		})
	}
}

func TestCredentialsAreFoundAsTheVendorsToolsFindThem(t *testing.T) {
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	private := string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}))

	google := clouds.NewGoogle(t, "example.com")
	user := func(token string) string {
		return writeFile(t, "application_default_credentials.json", fmt.Sprintf(`{"type": "authorized_user", "client_id": "c", "client_secret": "s", "refresh_token": %q, "token_uri": %q}`, token, google.URL+"/token"))
	}
	account := fmt.Sprintf(`{"type": "service_account", "project_id": %q, "client_email": "a@example.com", "private_key": %q, "token_uri": %q}`, clouds.Project, private, google.URL+"/token")
	project := "GOOGLE_CLOUD_PROJECT=" + clouds.Project
	tryCredentials(t, google.Env(), map[string]credentialCase{
		"google metadata": {},
		"google key":      {env: []string{"GOOGLE_APPLICATION_CREDENTIALS=" + writeFile(t, "key.json", account)}},
		"google login":    {env: []string{"CLOUDSDK_CONFIG=" + filepath.Dir(user(clouds.Secret)), project}},
		"google token":    {env: []string{"CLOUDSDK_AUTH_ACCESS_TOKEN=" + clouds.Secret, project}},
		"google project":  {[]string{"GOOGLE_APPLICATION_CREDENTIALS=" + user(clouds.Secret)}, "set `project`"},
		"google revoked":  {[]string{"GOOGLE_APPLICATION_CREDENTIALS=" + user("wrong-secret"), project}, "expired or revoked"},
		"google none":     {[]string{"GOOGLE_APPLICATION_CREDENTIALS=/nonexistent"}, "no Google credentials"},
	}, func() providers.Provider { return must(googledns.New(googledns.Options{Endpoint: google.URL})) })

	cloud := clouds.NewAzure(t, "example.com")
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	const noSecret = "AZURE_CLIENT_SECRET="
	tryCredentials(t, cloud.Env(), map[string]credentialCase{
		"azure secret":      {},
		"azure certificate": {env: []string{noSecret, "AZURE_CLIENT_CERTIFICATE_PATH=" + writeFile(t, "c.pem", private+string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))}},
		"azure workload":    {env: []string{noSecret, "AZURE_FEDERATED_TOKEN_FILE=" + writeFile(t, "token", "a.b.c\n")}},
		"azure machine":     {env: []string{noSecret, "AZURE_POD_IDENTITY_AUTHORITY_HOST=" + cloud.URL}},
		"azure app":         {env: []string{noSecret, "IDENTITY_ENDPOINT=" + cloud.URL + "/metadata/identity/oauth2/token", "IDENTITY_HEADER=" + clouds.Secret}},
		"azure cli":         {env: []string{noSecret, "AZURE_TOKEN_CREDENTIALS="}},
		"azure wrong":       {[]string{noSecret + "wrong-secret"}, "AADSTS7000215"},
		"azure no key":      {[]string{noSecret, "AZURE_CLIENT_CERTIFICATE_PATH=" + writeFile(t, "c.pfx", "\x30")}, "in PEM"},
		"azure none":        {[]string{noSecret}, "are not all set; this machine has no managed identity"},
	}, func() providers.Provider {
		az := func(_ context.Context, args ...string) ([]byte, error) {
			if !strings.HasPrefix(strings.Join(args, " "), "az account get-access-token") {
				return nil, errors.New("no such command")
			}
			return fmt.Appendf(nil, `{"accessToken": %q}`, clouds.Secret), nil
		}
		return must(azure.New(azure.Options{Endpoint: cloud.URL, Subscription: clouds.Subscription, ResourceGroup: clouds.ResourceGroup, Credentials: azure.FindCredentials(cloud.URL, az)}))
	})
}

func TestAProgramsBadListIsNeverTakenForAZone(t *testing.T) {
	t.Parallel()
	for output, phrase := range map[string]string{
		``: "not its JSON", `{}`: `no "records"`, `{"records": null}`: `no "records"`, `done`: "not its JSON", `[]`: "not its JSON",
		`{"records": [{"name": "key", "type": "TXT", "ttl": 1, "text": "a"}]}`:              "written in full",
		`{"records": [{"name": "key.example.com", "type": "TXT", "text": "a"}]}`:            `"ttl"`,
		`{"records": [{"name": "key.example.com", "type": "TXT", "ttl": 1, "value": "a"}]}`: `"data" is missing`,
		`{"records": [], "error": "bad token", "kind": "permanent"}`:                        "bad token",
	} {
		h, runs := newHost(t), 0
		p := program.New(program.Options{Run: func(context.Context, []byte) ([]byte, error) { runs++; return []byte(output), nil }})
		if says(t, h.try(p, h.want("key", "a")), phrase); runs != 1 {
			t.Errorf("after %s, it was run %d times", output, runs)
		}
	}
}

func TestAProgramGetsItsRecordsBackAndIsNotBelieved(t *testing.T) {
	t.Parallel()
	h, held := newHost(t), `{"name": "Key.example.com.", "type": "txt", "ttl": 300, "text": "old", "id": 7}`
	var writes []string
	p := program.New(program.Options{ZoneID: "z1", Run: func(_ context.Context, input []byte) ([]byte, error) {
		var request struct{ Action string }
		if h.check(json.Unmarshal(input, &request)); request.Action == "list" {
			return []byte(`{"records": [` + held + `]}`), nil
		}
		writes, held = append(writes, string(input)), `{"name": "key.example.com", "type": "TXT", "ttl": 300, "data": "\"n\\\"ew\""}`
		return nil, errors.New("exit status 1") // though it has written
	}})
	h.check(h.try(p, h.want("key", `n"ew`, "old")))
	const old, fresh = `[{"name":"key.example.com","type":"TXT","ttl":300,"data":"\"old\"","text":"old","id":7}]`, `[{"name":"key.example.com","type":"TXT","ttl":300,"data":"\"n\\\"ew\"","text":"n\"ew"}]`
	want := `{"version":1,"action":"write","zone":"example.com","zone_id":"z1","changes":[{"name":"key.example.com","type":"TXT","old":` + old + `,"remove":` + old + `,"add":` + fresh + `,"new":` + fresh + "}]}\n"
	if !slices.Equal(writes, []string{want}) {
		t.Errorf("it was given %s", writes)
	}
}
