package clouds

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// Project is the Google Cloud project that the model has.
const Project = "keyzone-test"

// Google is a model of the Cloud DNS API, with the token service at /token and a metadata server. A zone's name is "zone-" and its index.
type Google struct {
	Cloud
	zones []*googleZone
	// polls counts, for each change, how often it was asked for.
	polls   map[string]int
	pending int
}

type googleZone struct {
	Name       string `json:"name"`
	DNSName    string `json:"dnsName"`
	Visibility string `json:"visibility"`
	sets       map[string]googleSet
}

type googleSet struct {
	Name    string          `json:"name"`
	Type    string          `json:"type"`
	TTL     uint32          `json:"ttl"`
	Values  []string        `json:"rrdatas,omitempty"`
	Routing json.RawMessage `json:"routingPolicy,omitempty"`
	served  []dns.RR
}

func (s googleSet) records() []dns.RR { return s.served }

// StayPending has each change answer "pending" so many times before "done".
func (c *Google) StayPending(polls int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = polls
}

// Route gives a name of the first zone a TXT RRset with a routing policy.
func (c *Google) Route(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.zones[0].sets[place(name, "TXT")] = googleSet{Name: name + ".", Type: "TXT", TTL: 60, Routing: json.RawMessage(`{"wrr":{"items":[{"weight":1,"rrdatas":["\"a\""]}]}}`)}
}

// NewGoogle starts the model with the zones, whose names may repeat. Each has a private twin.
func NewGoogle(t testing.TB, zones ...string) *Google {
	c := &Google{polls: map[string]int{}}
	for _, visibility := range []string{"public", "private"} {
		for _, name := range zones {
			ns, _ := record(name, "NS", 21600, "ns.cloud.example.", 10)
			c.zones = append(c.zones, &googleZone{fmt.Sprint("zone-", len(c.zones)), name + ".", visibility, map[string]googleSet{
				place(name, "NS"): {Name: name + ".", Type: "NS", TTL: 21600, Values: []string{"ns.cloud.example."}, served: []dns.RR{ns}},
			}})
		}
	}
	c.served = func(origin string, names []string) ([]dns.RR, bool) {
		if at := slices.IndexFunc(c.zones, func(z *googleZone) bool { return z.DNSName == origin }); at >= 0 {
			return servedAt(c.zones[at].sets, names), true
		}
		return nil, false
	}
	const base = "/dns/v1/projects/" + Project + "/managedZones"
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+base, func(w http.ResponseWriter, r *http.Request) {
		googlePage(w, r, "managedZones", slices.DeleteFunc(slices.Clone(c.zones), func(z *googleZone) bool { return z.DNSName != r.URL.Query().Get("dnsName") }), 1)
	})
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request, *googleZone){
		"GET ": c.describe, "GET /dnsKeys": c.keys, "GET /rrsets": c.list, "POST /changes": c.change, "GET /changes/{change}": c.getChange,
	} {
		mux.HandleFunc(strings.Replace(pattern, " ", " "+base+"/{id}", 1), func(w http.ResponseWriter, r *http.Request) {
			if at := slices.IndexFunc(c.zones, func(z *googleZone) bool { return z.Name == r.PathValue("id") }); at >= 0 {
				handle(w, r, c.zones[at])
			} else {
				googleFail(w, http.StatusNotFound, "notFound", "The 'parameters.managedZone' resource does not exist.")
			}
		})
	}
	c.start(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/token" || strings.HasPrefix(r.URL.Path, "/computeMetadata/"):
			googleToken(w, r)
		case r.Header.Get("Authorization") != "Bearer "+Secret:
			googleFail(w, http.StatusUnauthorized, "authError", "Invalid Credentials")
		default:
			mux.ServeHTTP(w, r)
		}
	}), googleRefuse)
	return c
}

// googleToken takes any service account's assertion, Secret as a refresh token, and a request that is fit for a metadata server.
func googleToken(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	switch metadata := r.Header.Get("Metadata-Flavor") == "Google"; {
	case metadata && strings.HasSuffix(r.URL.Path, "/project-id"):
		fmt.Fprint(w, Project)
	case metadata && strings.HasSuffix(r.URL.Path, "/token") || r.FormValue("refresh_token") == Secret || strings.Count(r.FormValue("assertion"), ".") == 2:
		fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","expires_in":3599}`, Secret)
	default:
		http.Error(w, `{"error":"invalid_grant","error_description":"Token has been expired or revoked."}`, http.StatusBadRequest)
	}
}

// Env gives the environment in which the default credentials are those of the model's metadata server, and nothing else is looked at.
func (c *Google) Env() []string {
	return []string{
		"GCE_METADATA_HOST=" + strings.TrimPrefix(c.URL, "http://"), "HOME=/nonexistent", "CLOUDSDK_CONFIG=", "GOOGLE_APPLICATION_CREDENTIALS=",
		"CLOUDSDK_AUTH_ACCESS_TOKEN=", "GOOGLE_OAUTH_ACCESS_TOKEN=", "GOOGLE_CLOUD_PROJECT=", "CLOUDSDK_CORE_PROJECT=",
	}
}

func googleRefuse(w http.ResponseWriter, r *http.Request, fault Fault) {
	switch fault {
	case Throttle:
		googleFail(w, http.StatusForbidden, "userRateLimitExceeded", "User Rate Limit Exceeded")
	case Deny:
		googleFail(w, http.StatusForbidden, "forbidden", "Forbidden for "+r.Header.Get("Authorization"))
	default:
		googleFail(w, http.StatusServiceUnavailable, "backendError", "Backend Error")
	}
}

func googleFail(w http.ResponseWriter, status int, reason, message string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error":{"code":%d,"message":%q,"errors":[{"domain":"global","reason":%q,"message":%[2]q}]}}`, status, message, reason)
}

// googlePage leaves an empty list out, as the API does.
func googlePage[T any](w http.ResponseWriter, r *http.Request, field string, all []T, most int) {
	start := number(r, "pageToken", 0, len(all))
	end := min(start+number(r, "maxResults", most, most), len(all))
	fmt.Fprint(w, `{"kind":"dns#list"`)
	if text, _ := json.Marshal(all[start:end]); end > start {
		fmt.Fprintf(w, ",%q:%s", field, text)
	}
	if end < len(all) {
		fmt.Fprintf(w, `,"nextPageToken":"%d"`, end)
	}
	fmt.Fprint(w, "}")
}

func (c *Google) describe(w http.ResponseWriter, _ *http.Request, z *googleZone) {
	state := map[bool]string{true: "off", false: "on"}[c.signed.IsZero()]
	fmt.Fprintf(w, `{"name":%q,"dnsName":%q,"nameServers":["ns.cloud.example."],"dnssecConfig":{"state":%q}}`, z.Name, z.DNSName, state)
}

func (c *Google) keys(w http.ResponseWriter, r *http.Request, _ *googleZone) {
	ds := strings.Fields(DS)
	key := func(kind, tag string, active bool) json.RawMessage {
		return fmt.Appendf(nil, `{"type":%q,"keyTag":%s,"isActive":%t,"algorithm":"ecdsap256sha256","digests":[{"type":"sha256","digest":%q}]}`, kind, tag, active, ds[3])
	}
	googlePage(w, r, "dnsKeys", []json.RawMessage{key("zoneSigning", "1", true), key("keySigning", "2", false), key("keySigning", ds[0], true)}, 2)
}

func (c *Google) list(w http.ResponseWriter, r *http.Request, z *googleZone) {
	name := r.URL.Query().Get("name")
	if name != "" && !dns.IsFqdn(name) {
		googleFail(w, http.StatusBadRequest, "invalid", "Invalid value for 'parameters.name'")
		return
	}
	var sets []googleSet
	for _, at := range slices.Sorted(maps.Keys(z.sets)) {
		if name == "" || z.sets[at].Name == name {
			sets = append(sets, z.sets[at])
		}
	}
	googlePage(w, r, "rrsets", sets, 250)
}

func (c *Google) getChange(w http.ResponseWriter, r *http.Request, _ *googleZone) {
	id := r.PathValue("change")
	if _, ok := c.polls[id]; !ok {
		googleFail(w, http.StatusNotFound, "notFound", "The 'parameters.changeId' resource does not exist.")
		return
	}
	c.polls[id]++
	fmt.Fprintf(w, `{"id":%q,"status":%q}`, id, map[bool]string{true: "pending", false: "done"}[c.polls[id] <= c.pending])
}

func (c *Google) change(w http.ResponseWriter, r *http.Request, z *googleZone) {
	var request struct{ Additions, Deletions []googleSet }
	err, size := decodeStrictly(r.Body, &request), 0
	for _, set := range slices.Concat(request.Additions, request.Deletions) {
		size += len(strings.Join(set.Values, ""))
	}
	if err != nil || size == 0 {
		googleFail(w, http.StatusBadRequest, "required", fmt.Sprint("The 'entity.change' parameter is required but was missing: ", err))
		return
	}
	sets := maps.Clone(z.sets)
	for _, set := range request.Deletions {
		switch held, ok := sets[place(set.Name, set.Type)]; {
		case !ok:
			googleFail(w, http.StatusNotFound, "notFound", "The 'entity.change.deletions[0]' resource does not exist.")
			return
		case held.TTL != set.TTL || !slices.Equal(held.Values, slices.Sorted(slices.Values(set.Values))):
			googleFail(w, http.StatusPreconditionFailed, "conditionNotMet", "Precondition not met for 'entity.change.deletions[0]'")
			return
		}
		delete(sets, place(set.Name, set.Type))
	}
	for _, set := range request.Additions {
		if status, reason := googleAdd(sets, set, z.DNSName); status != 0 {
			googleFail(w, status, reason, "The addition of "+set.Name+" is not possible.")
			return
		}
	}
	if max(len(request.Additions), len(request.Deletions)) > 1000 || size > 100_000 || len(sets) > 10_000 {
		googleFail(w, http.StatusForbidden, "quotaExceeded", "The change would exceed quota.")
		return
	}
	id := fmt.Sprint(len(c.polls) + 1)
	z.sets, c.polls[id] = sets, 0
	fmt.Fprintf(w, `{"id":%q,"status":"pending"}`, id)
}

func googleAdd(sets map[string]googleSet, set googleSet, origin string) (status int, reason string) {
	has := func(rrtype string) bool { return sets[place(set.Name, rrtype)].Name != "" }
	switch {
	case !dns.IsFqdn(set.Name) || !dns.IsSubDomain(origin, set.Name) || len(set.Values) == 0 || len(set.Values) > 100:
		return http.StatusBadRequest, "invalid"
	case has(set.Type):
		return http.StatusConflict, "alreadyExists"
	case has("CNAME") || set.Type == "CNAME" && has("TXT"):
		return http.StatusBadRequest, "cnameResourceRecordSetConflict"
	}
	slices.Sort(set.Values)
	for _, value := range set.Values {
		rr, err := record(set.Name, set.Type, set.TTL, value, 10)
		if relative := (set.Type == "CNAME" || set.Type == "NS") && !dns.IsFqdn(value); err != nil || relative || len(value) > 4096 {
			return http.StatusBadRequest, "invalidRecordData"
		}
		set.served = append(set.served, rr)
	}
	sets[place(set.Name, set.Type)] = set
	return 0, ""
}
