package clouds

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"html"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Route53 is a model of the Route 53 API. A zone's ID is "Z" and its index.
type Route53 struct {
	Cloud
	zones []*awsZone
	// polls counts, for each change, how often it was asked for.
	polls   map[string]int
	pending int
	// The account's two rate limits.
	requests, changes bucket
	// behind is how far its clock is behind this machine's, denied a name that the policy does not cover, and role the one role with access.
	behind       time.Duration
	denied, role string
}

const roleKeyID = "ASIAKEYZONEROLE"

// SetClockBack makes this machine's clock seem ahead by so much.
func (c *Route53) SetClockBack(by time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.behind = by
}

// DenyName has the policy refuse every batch that touches a name.
func (c *Route53) DenyName(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.denied = dns.Fqdn(name)
}

// RequireRole gives access only to those who have assumed a role, with Secret as its external ID. STS is at the model's URL too.
func (c *Route53) RequireRole(arn string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.role = arn
}

func (c *Route53) assumeRole(w http.ResponseWriter, r *http.Request) {
	if r.FormValue("Action") != "AssumeRole" || r.FormValue("RoleArn") != c.role || r.FormValue("ExternalId") != Secret || r.FormValue("RoleSessionName") == "" {
		awsRefuse(w, r, Deny)
		return
	}
	fmt.Fprintf(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>%s</AccessKeyId><SecretAccessKey>%s</SecretAccessKey>
<SessionToken>%[2]s</SessionToken><Expiration>%s</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>`, roleKeyID, Secret, time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
}

// admit checks who has signed a request and when, and the rate of requests.
func (c *Route53) admit(w http.ResponseWriter, r *http.Request) bool {
	keyID, now := KeyID, time.Now().Add(-c.behind)
	if c.role != "" && r.URL.Path != "/" {
		keyID = roleKeyID
	}
	w.Header().Set("Date", now.UTC().Format(http.TimeFormat))
	switch signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")); {
	case !strings.HasPrefix(r.Header.Get("Authorization"), "AWS4-HMAC-SHA256 Credential="+keyID+"/"):
		awsRefuse(w, r, Deny)
	case signed.Sub(now) > 5*time.Minute:
		awsFail(w, http.StatusForbidden, "SignatureDoesNotMatch", "Signature not yet current: "+r.Header.Get("X-Amz-Date"))
	case now.Sub(signed) > 5*time.Minute:
		awsFail(w, http.StatusForbidden, "SignatureDoesNotMatch", "Signature expired: "+r.Header.Get("X-Amz-Date"))
	default:
		return c.within(w, &c.requests, 1)
	}
	return false
}

func (c *Route53) within(w http.ResponseWriter, limit *bucket, units int) bool {
	fits := limit.take(c.arrival, units)
	if !fits {
		c.overruns++
		awsFail(w, http.StatusBadRequest, "Throttling", "Rate exceeded")
	}
	return fits
}

type awsZone struct {
	id, name string
	sets     map[string]awsSet // by their place in a list
}

type awsSet struct {
	XMLName xml.Name `xml:"ResourceRecordSet"`
	Name    string
	Type    string
	TTL     uint32
	Values  []awsValue `xml:"ResourceRecords>ResourceRecord"`
	served  []dns.RR
}

func (s awsSet) records() []dns.RR { return s.served }

type awsValue struct{ Value string }

func place(name, rrtype string) string {
	labels := strings.SplitAfter(dns.Fqdn(strings.ToLower(name)), ".")
	slices.Reverse(labels)
	return strings.Join(labels, "") + " " + rrtype
}

// StayPending has each change answer PENDING so many times before INSYNC.
func (c *Route53) StayPending(polls int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = polls
}

// NewRoute53 starts the model with the zones, whose names may repeat.
func NewRoute53(t testing.TB, zones ...string) *Route53 {
	c := &Route53{polls: map[string]int{}, requests: bucket{size: 50, perSecond: 10}, changes: bucket{size: 1500, perSecond: 100}}
	for i, name := range zones {
		ns, _ := record(name, "NS", 172800, "ns.cloud.example.", 8)
		c.zones = append(c.zones, &awsZone{fmt.Sprint("Z", i), name + ".", map[string]awsSet{
			place(name, "NS"): {Name: name + ".", Type: "NS", TTL: 172800, Values: []awsValue{{"ns.cloud.example."}}, served: []dns.RR{ns}},
		}})
	}
	slices.SortStableFunc(c.zones, func(a, b *awsZone) int { return cmp.Compare(place(a.name, ""), place(b.name, "")) })
	c.served = func(origin string, names []string) ([]dns.RR, bool) {
		at := slices.IndexFunc(c.zones, func(z *awsZone) bool { return z.name == origin })
		if at < 0 {
			return nil, false
		}
		return servedAt(c.zones[at].sets, names), true
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /2013-04-01/hostedzonesbyname", c.listZones)
	mux.HandleFunc("GET /2013-04-01/change/{id}", c.getChange)
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request, *awsZone){
		"GET /2013-04-01/hostedzone/{id}/rrset": c.list, "POST /2013-04-01/hostedzone/{id}/rrset": c.change, "GET /2013-04-01/hostedzone/{id}/dnssec": c.dnssec,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if at := slices.IndexFunc(c.zones, func(z *awsZone) bool { return z.id == r.PathValue("id") }); at >= 0 {
				handle(w, r, c.zones[at])
			} else {
				awsFail(w, http.StatusNotFound, "NoSuchHostedZone", "No hosted zone found")
			}
		})
	}
	c.start(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !c.admit(w, r):
		case r.URL.Path == "/":
			c.assumeRole(w, r)
		default:
			r.URL.Path = strings.TrimSuffix(r.URL.Path, "/")
			mux.ServeHTTP(w, r)
		}
	}), awsRefuse)
	return c
}

func awsRefuse(w http.ResponseWriter, r *http.Request, fault Fault) {
	switch fault {
	case Throttle:
		awsFail(w, http.StatusBadRequest, map[string]string{http.MethodGet: "Throttling", http.MethodPost: "PriorRequestNotComplete"}[r.Method], "Rate exceeded")
	case Deny:
		awsFail(w, http.StatusForbidden, "AccessDenied", "Not authorized; the request had "+r.Header.Get("X-Amz-Security-Token"))
	default:
		awsFail(w, http.StatusServiceUnavailable, "ServiceUnavailable", "Try again")
	}
}

const namespace = ` xmlns="https://route53.amazonaws.com/doc/2013-04-01/"`

func awsFail(w http.ResponseWriter, status int, code, message string) {
	w.WriteHeader(status)
	if message = html.EscapeString(message); code == "InvalidChangeBatch" {
		fmt.Fprintf(w, "<InvalidChangeBatch%s><Messages><Message>%s</Message></Messages></InvalidChangeBatch>", namespace, message)
		return
	}
	fmt.Fprintf(w, "<ErrorResponse%s><Error><Type>Sender</Type><Code>%s</Code><Message>%s</Message></Error></ErrorResponse>", namespace, code, message)
}

func awsReply(w http.ResponseWriter, operation, body string) {
	fmt.Fprintf(w, "<%[1]sResponse%[2]s>%[3]s</%[1]sResponse>", operation, namespace, body)
}

// listZones gives one zone to a page, so that a second match is always on a later one.
func (c *Route53) listZones(w http.ResponseWriter, r *http.Request) {
	start, id := place(r.URL.Query().Get("dnsname"), ""), r.URL.Query().Get("hostedzoneid")
	rest := slices.DeleteFunc(slices.Clone(c.zones), func(z *awsZone) bool { return place(z.name, "")+z.id < start+id })
	body := "<MaxItems>1</MaxItems>"
	if len(rest) > 0 {
		body += fmt.Sprintf("<HostedZones><HostedZone><Id>/hostedzone/%s</Id><Name>%s</Name><Config><PrivateZone>false</PrivateZone></Config></HostedZone></HostedZones>", rest[0].id, rest[0].name)
	}
	if body += fmt.Sprintf("<IsTruncated>%t</IsTruncated>", len(rest) > 1); len(rest) > 1 {
		body += fmt.Sprintf("<NextDNSName>%s</NextDNSName><NextHostedZoneId>%s</NextHostedZoneId>", rest[1].name, rest[1].id)
	}
	awsReply(w, "ListHostedZonesByName", body)
}

func (c *Route53) list(w http.ResponseWriter, r *http.Request, z *awsZone) {
	places, size := slices.Sorted(maps.Keys(z.sets)), number(r, "maxitems", 300, 300)
	if name := r.URL.Query().Get("name"); name != "" {
		start, _ := slices.BinarySearch(places, place(name, r.URL.Query().Get("type")))
		places = places[start:]
	}
	body := []byte("<ResourceRecordSets>")
	for _, at := range places[:min(size, len(places))] {
		text, _ := xml.Marshal(z.sets[at])
		body = append(body, text...)
	}
	if body = fmt.Appendf(body, "</ResourceRecordSets><MaxItems>%d</MaxItems><IsTruncated>%t</IsTruncated>", size, len(places) > size); len(places) > size {
		next := z.sets[places[size]]
		body = fmt.Appendf(body, "<NextRecordName>%s</NextRecordName><NextRecordType>%s</NextRecordType>", next.Name, next.Type)
	}
	awsReply(w, "ListResourceRecordSets", string(body))
}

func (c *Route53) dnssec(w http.ResponseWriter, _ *http.Request, _ *awsZone) {
	if c.signed.IsZero() {
		awsReply(w, "GetDNSSEC", "<Status><ServeSignature>NOT_SIGNING</ServeSignature></Status>")
		return
	}
	awsReply(w, "GetDNSSEC", "<Status><ServeSignature>SIGNING</ServeSignature></Status><KeySigningKeys><member><Status>ACTIVE</Status><DSRecord>"+DS+"</DSRecord></member></KeySigningKeys>")
}

func changeInfo(id, status string) string {
	return fmt.Sprintf("<ChangeInfo><Id>/change/%s</Id><Status>%s</Status><SubmittedAt>2026-01-01T00:00:00Z</SubmittedAt></ChangeInfo>", id, status)
}

func (c *Route53) getChange(w http.ResponseWriter, r *http.Request) {
	id, status := r.PathValue("id"), "INSYNC"
	if _, ok := c.polls[id]; !ok {
		awsFail(w, http.StatusNotFound, "NoSuchChange", "No such change")
		return
	}
	if c.polls[id]++; c.polls[id] <= c.pending {
		status = "PENDING"
	}
	awsReply(w, "GetChange", changeInfo(id, status))
}

func (c *Route53) change(w http.ResponseWriter, r *http.Request, z *awsZone) {
	var request struct {
		Changes []struct {
			Action string
			Set    awsSet `xml:"ResourceRecordSet"`
		} `xml:"ChangeBatch>Changes>Change"`
	}
	if err := xml.NewDecoder(r.Body).Decode(&request); err != nil || len(request.Changes) == 0 {
		awsFail(w, http.StatusBadRequest, "InvalidInput", fmt.Sprint("no changes: ", err))
		return
	}
	for _, change := range request.Changes {
		if change.Set.Name == c.denied {
			awsRefuse(w, r, Deny)
			return
		}
	}
	if !c.within(w, &c.changes, len(request.Changes)) {
		return
	}
	sets, values, characters := maps.Clone(z.sets), 0, 0
	for _, change := range request.Changes {
		problem := apply(sets, change.Action, change.Set, z.name)
		for _, value := range change.Set.Values {
			values, characters = values+1, characters+len(value.Value)
		}
		if values > 1000 || characters > 32_000 {
			problem = "Number of records limit of 1000, or RDATA character limit of 32000, exceeded."
		}
		if problem != "" {
			awsFail(w, http.StatusBadRequest, "InvalidChangeBatch", problem)
			return
		}
	}
	id := fmt.Sprint("C", len(c.polls))
	z.sets, c.polls[id] = sets, 0
	awsReply(w, "ChangeResourceRecordSets", changeInfo(id, "PENDING"))
}

// apply refuses UPSERT, which would overwrite another writer's value.
func apply(sets map[string]awsSet, action string, set awsSet, origin string) (problem string) {
	set.Name = dns.Fqdn(strings.ToLower(set.Name))
	has := func(rrtype string) bool { return sets[place(set.Name, rrtype)].Name != "" }
	at, what := place(set.Name, set.Type), fmt.Sprintf("resource record set [name='%s', type='%s']", set.Name, set.Type)
	slices.SortFunc(set.Values, func(a, b awsValue) int { return cmp.Compare(a.Value, b.Value) })
	switch {
	case action == "DELETE" && !has(set.Type):
		return "Tried to delete " + what + " but it was not found"
	case action == "DELETE" && (sets[at].TTL != set.TTL || !slices.Equal(sets[at].Values, set.Values)):
		return "Tried to delete " + what + " but the values provided do not match the current values"
	case action == "DELETE":
		delete(sets, at)
		return ""
	case action != "CREATE" || !dns.IsSubDomain(origin, set.Name) || len(set.Values) == 0 || len(set.Values) > 400 || set.Type == "DS" && !has("NS"):
		return action + " of " + what + " is not permitted"
	case has(set.Type):
		return "Tried to create " + what + " but it already exists"
	case has("CNAME") || set.Type == "CNAME" && has("TXT"):
		return what + " is not permitted as it conflicts with other records with the same DNS name"
	case len(sets) >= 10_000:
		return "Limit exceeded: MAX_RRSETS_BY_ZONE"
	}
	for i, value := range set.Values {
		rr, err := record(set.Name, set.Type, set.TTL, value.Value, 8)
		if err != nil || len(value.Value) > 4000 || strings.ContainsFunc(value.Value, func(r rune) bool { return r > '~' }) {
			return fmt.Sprint("Invalid Resource Record: ", err)
		}
		// Replies may leave out the space between strings.
		set.served, set.Values[i].Value = append(set.served, rr), strings.ReplaceAll(value.Value, `x" "x`, `x""x`)
	}
	sets[at] = set
	return ""
}

// Env gives the environment in which the standard credential chain finds the model's keys, and looks nowhere else.
func (*Route53) Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + KeyID, "AWS_SECRET_ACCESS_KEY=" + Secret, "AWS_SESSION_TOKEN=session-" + Secret, "AWS_PROFILE=",
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=/dev/null", "AWS_SHARED_CREDENTIALS_FILE=/dev/null",
	}
}
