package clouds

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Where the Azure model has its zones, and whom it gives tokens to.
const (
	Subscription  = "00000000-0000-0000-0000-000000000001"
	ResourceGroup = "dns"
	Tenant        = "tenant-1"
	Client        = "client-1"
)

// Azure is a model of the Azure DNS API, with the token service of Microsoft Entra and that of a managed identity.
type Azure struct {
	Cloud
	zones   map[string]map[string]azureSet
	etags   int
	windows map[string]*window
	buckets map[string]*bucket
}

type azureSet struct {
	Name       string `json:"name"`
	Type       string `json:"type"`
	ETag       string `json:"etag"`
	Properties struct {
		TTL      uint32
		Metadata map[string]string `json:"metadata,omitempty"`
		Target   struct {
			ID string `json:"id,omitempty"`
		} `json:"targetResource"`
		TXT []struct {
			Value []string `json:"value"`
		} `json:"TXTRecords,omitempty"`
		NS []struct {
			Name string `json:"nsdname"`
		} `json:"NSRecords,omitempty"`
		DS []struct {
			KeyTag    int `json:"keyTag"`
			Algorithm int `json:"algorithm"`
			Digest    struct {
				Type  int    `json:"algorithmType"`
				Value string `json:"value"`
			} `json:"digest"`
		} `json:"DSRecords,omitempty"`
		CNAME *struct {
			Name string `json:"cname"`
		} `json:"CNAMERecord,omitempty"`
	} `json:"properties"`
	served []dns.RR
}

func (s azureSet) records() []dns.RR { return s.served }

// Put sets an RRset by its properties in JSON, as the portal does.
func (c *Azure) Put(origin, name, rrtype, properties string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var set azureSet
	err := json.Unmarshal([]byte(properties), &set.Properties)
	if err := cmp.Or(err, c.store(origin, name, rrtype, set)); err != nil {
		panic(err)
	}
}

// Metadata gives that of an RRset.
func (c *Azure) Metadata(origin, name, rrtype string) map[string]string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.zones[origin][place(azureName(origin, name), rrtype)].Properties.Metadata
}

func azureName(origin, name string) string { return strings.TrimPrefix(name+"."+origin, "@.") }

// NewAzure starts the model with the zones.
func NewAzure(t testing.TB, zones ...string) *Azure {
	c := &Azure{zones: map[string]map[string]azureSet{}, windows: map[string]*window{}, buckets: map[string]*bucket{
		http.MethodGet: {size: 250, perSecond: 25}, http.MethodPut: {size: 200, perSecond: 10}, http.MethodDelete: {size: 200, perSecond: 10},
	}}
	for _, name := range zones {
		c.zones[name] = map[string]azureSet{}
		c.Put(name, "@", "NS", `{"TTL": 172800, "NSRecords": [{"nsdname": "ns.cloud.example."}]}`)
	}
	c.served = func(origin string, names []string) ([]dns.RR, bool) {
		if sets := c.zones[strings.TrimSuffix(origin, ".")]; sets != nil {
			return servedAt(sets, names), true
		}
		return nil, false
	}
	const base = "/subscriptions/" + Subscription + "/resourceGroups/{group}/providers/Microsoft.Network/dnsZones/{zone}"
	mux := http.NewServeMux()
	for pattern, handle := range map[string]http.HandlerFunc{
		"GET /recordsets": c.list, "GET /dnssecConfigs/default": c.dnssec, "GET /{type}/{name}": c.get, "PUT /{type}/{name}": c.write, "DELETE /{type}/{name}": c.write,
	} {
		mux.HandleFunc(strings.Replace(pattern, " ", " "+base, 1), func(w http.ResponseWriter, r *http.Request) {
			switch version := r.URL.Query().Get("api-version"); {
			case r.Header.Get("Authorization") != "Bearer "+Secret:
				azureFail(w, http.StatusUnauthorized, "InvalidAuthenticationToken", "The access token is invalid.")
			case !isPreview(r) && (version != "2018-05-01" || r.PathValue("type") == "DS" || strings.Contains(pattern, "dnssec")):
				azureFail(w, http.StatusBadRequest, "InvalidApiVersionParameter", "The api-version is invalid for this resource.")
			case r.PathValue("group") != ResourceGroup:
				azureFail(w, http.StatusNotFound, "ResourceGroupNotFound", "Resource group could not be found.")
			case c.zones[r.PathValue("zone")] == nil:
				azureFail(w, http.StatusNotFound, "ParentResourceNotFound", "Parent resource '"+r.PathValue("zone")+"' not found.")
			default:
				handle(w, r)
			}
		})
	}
	mux.HandleFunc("POST /"+Tenant+"/oauth2/v2.0/token", func(w http.ResponseWriter, r *http.Request) {
		proved := r.FormValue("client_secret") == Secret || strings.HasSuffix(r.FormValue("client_assertion_type"), ":jwt-bearer") && strings.Count(r.FormValue("client_assertion"), ".") == 2
		if !proved || r.FormValue("client_id") != Client || r.FormValue("grant_type") != "client_credentials" || r.FormValue("scope") != "https://management.azure.com/.default" {
			http.Error(w, fmt.Sprintf(`{"error":"invalid_client","error_description":"AADSTS7000215: Invalid client secret %s. Trace ID: 1"}`, r.FormValue("client_secret")), http.StatusUnauthorized)
			return
		}
		fmt.Fprintf(w, `{"token_type":"Bearer","expires_in":3599,"access_token":%q}`, Secret)
	})
	mux.HandleFunc("GET /metadata/identity/oauth2/token", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Metadata") != "true" && r.Header.Get("X-Identity-Header") != Secret || r.FormValue("resource") != "https://management.azure.com" {
			http.Error(w, `{"error":"invalid_request","error_description":"Required metadata header not specified"}`, http.StatusBadRequest)
			return
		}
		fmt.Fprintf(w, `{"token_type":"Bearer","expires_in":"86399","access_token":%q}`, Secret)
	})
	c.start(t, mux, azureRefuse)
	return c
}

// Env gives the environment in which the credentials are a service principal of the model's, and nothing else is looked at.
func (c *Azure) Env() []string {
	return []string{
		"AZURE_SUBSCRIPTION_ID=" + Subscription, "AZURE_TENANT_ID=" + Tenant, "AZURE_CLIENT_ID=" + Client, "AZURE_CLIENT_SECRET=" + Secret, "AZURE_AUTHORITY_HOST=" + c.URL,
		"AZURE_POD_IDENTITY_AUTHORITY_HOST=" + c.URL + "/none", "IDENTITY_ENDPOINT=", "AZURE_CLIENT_CERTIFICATE_PATH=", "AZURE_FEDERATED_TOKEN_FILE=", "AZURE_TOKEN_CREDENTIALS=prod",
	}
}

func isPreview(r *http.Request) bool { return r.URL.Query().Get("api-version") == "2023-07-01-preview" }

func azureRefuse(w http.ResponseWriter, r *http.Request, fault Fault) {
	switch fault {
	case Throttle:
		w.Header().Set("Retry-After", "1")
		azureFail(w, http.StatusTooManyRequests, "TooManyRequests", "The request is being throttled.")
	case Deny:
		azureFail(w, http.StatusForbidden, "AuthorizationFailed", "The client "+r.Header.Get("Authorization")+" does not have authorization.")
	default:
		azureFail(w, http.StatusInternalServerError, "InternalServerError", "Try again.")
	}
}

func azureFail(w http.ResponseWriter, status int, code, message string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error":{"code":%q,"message":%q}}`, code, message)
}

// within counts a call against the subscription's bucket, and the zone's limit for a minute.
func (c *Azure) within(w http.ResponseWriter, r *http.Request, operation string, eachMinute int) bool {
	name := operation + " " + r.PathValue("zone")
	c.windows[name] = cmp.Or(c.windows[name], &window{})
	fits := c.buckets[r.Method].take(c.arrival, 1) && c.windows[name].take(c.arrival, eachMinute, time.Minute)
	if !fits {
		c.overruns++
		azureRefuse(w, r, Throttle)
	}
	return fits
}

func (c *Azure) list(w http.ResponseWriter, r *http.Request) {
	if !c.within(w, r, "list", 60) {
		return
	}
	sets := c.zones[r.PathValue("zone")]
	places := slices.DeleteFunc(slices.Sorted(maps.Keys(sets)), func(at string) bool { return strings.HasSuffix(at, " DS") && !isPreview(r) })
	start := number(r, "$skipToken", 0, len(places))
	end := min(start+number(r, "$top", 100, 250), len(places))
	page := struct {
		Value    []azureSet `json:"value"`
		NextLink string     `json:"nextLink,omitempty"`
	}{Value: []azureSet{}}
	for _, at := range places[start:end] {
		page.Value = append(page.Value, sets[at])
	}
	if query := r.URL.Query(); end < len(places) {
		query.Set("$skipToken", fmt.Sprint(end))
		page.NextLink = c.URL + r.URL.Path + "?" + query.Encode()
	}
	_ = json.NewEncoder(w).Encode(page)
}

func (c *Azure) dnssec(w http.ResponseWriter, r *http.Request) {
	switch {
	case !c.within(w, r, "get", 2000):
	case c.signed.IsZero():
		azureFail(w, http.StatusNotFound, "NotFound", "DNSSEC is not enabled for the zone.")
	default:
		fmt.Fprintf(w, `{"properties":{"provisioningState":"Succeeded","signingKeys":[{"flags":256,"delegationSignerInfo":[]},{"flags":257,"delegationSignerInfo":[{"record":%q}]}]}}`, DS)
	}
}

func (c *Azure) find(r *http.Request) (at string, set azureSet, exists bool) {
	at = place(azureName(r.PathValue("zone"), r.PathValue("name")), r.PathValue("type"))
	set, exists = c.zones[r.PathValue("zone")][at]
	return at, set, exists
}

func (c *Azure) get(w http.ResponseWriter, r *http.Request) {
	switch _, set, exists := c.find(r); {
	case !c.within(w, r, "get", 2000):
	case !exists:
		w.WriteHeader(http.StatusNotFound)
		fmt.Fprint(w, `{"code":"NotFound","message":"The resource record does not exist."}`)
	default:
		_ = json.NewEncoder(w).Encode(set)
	}
}

// write refuses a call without a condition, which would overwrite another writer's value.
func (c *Azure) write(w http.ResponseWriter, r *http.Request) {
	at, held, exists := c.find(r)
	origin, match := r.PathValue("zone"), r.Header.Get("If-Match")
	var set azureSet
	switch {
	case !c.within(w, r, fmt.Sprint(r.Method, exists), 200):
	case match == "" && r.Header.Get("If-None-Match") != "*":
		azureFail(w, http.StatusBadRequest, "BadRequest", "The write has no condition.")
	case r.Method == http.MethodDelete && !exists:
		w.WriteHeader(http.StatusNoContent)
	case match != held.ETag:
		azureFail(w, http.StatusPreconditionFailed, "PreconditionFailed", "The condition in the request is not met.")
	case r.Method == http.MethodDelete:
		delete(c.zones[origin], at)
	default:
		err := decodeStrictly(r.Body, &set)
		if err == nil {
			err = c.store(origin, r.PathValue("name"), r.PathValue("type"), set)
		}
		if err != nil {
			azureFail(w, http.StatusBadRequest, "BadRequest", err.Error())
			return
		}
		_, set, _ = c.find(r)
		_ = json.NewEncoder(w).Encode(set)
	}
}

func (c *Azure) store(origin, name, rrtype string, set azureSet) error {
	full, sets, p := azureName(origin, name), c.zones[origin], set.Properties
	var values []string
	size := 0
	for _, txt := range p.TXT {
		text := ""
		for _, part := range txt.Value {
			text, size = text+`"`+strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(part)+`"`, size+len(part)
		}
		values = append(values, text)
	}
	for _, ns := range p.NS {
		values = append(values, ns.Name)
	}
	for _, ds := range p.DS {
		values = append(values, fmt.Sprint(ds.KeyTag, ds.Algorithm, ds.Digest.Type, " ", ds.Digest.Value))
	}
	if p.CNAME != nil {
		values = append(values, p.CNAME.Name)
	}
	has := func(other string) bool { return other != rrtype && sets[place(full, other)].Name != "" }
	if has("CNAME") || rrtype == "CNAME" && has("TXT") || rrtype == "DS" && !has("NS") || size > 4096 || len(values) > 20 || p.TTL == 0 || len(sets) > 10_000 {
		return fmt.Errorf("the record set %s is not valid here", name)
	}
	for _, value := range values {
		rr, err := record(full, rrtype, p.TTL, value, 10)
		if err != nil {
			return err
		}
		set.served = append(set.served, rr)
	}
	c.etags++
	set.Name, set.Type, set.ETag = name, "Microsoft.Network/dnszones/"+rrtype, fmt.Sprint("etag-", c.etags)
	sets[place(full, rrtype)] = set
	return nil
}
