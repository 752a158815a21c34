package clouds

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Cloudflare is a model of the Cloudflare API on the free plan. A zone's ID is "zone-" and its index.
type Cloudflare struct {
	Cloud
	zones  []*cfZone
	quota  int
	lastID int
	// limit is the calls in five minutes. An overrun refuses every call until locked.
	limit    int
	recent   window
	locked   time.Time
	pageSize int
	flatten  bool
}

// SetLimit gives the user another number of calls in five minutes than 1,200.
func (c *Cloudflare) SetLimit(calls int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.limit = calls
}

// SetPageSize gives lists of records smaller pages than they ask for.
func (c *Cloudflare) SetPageSize(records int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pageSize = records
}

// Mask sets the proxy and the flattening of the CNAME at a name, as the dashboard does.
func (c *Cloudflare) Mask(name string, proxied, flattened bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, z := range c.zones {
		for i := range z.records {
			if r := &z.records[i]; r.Name == name && r.Type == "CNAME" {
				if r.Proxied, r.Settings.Flatten = proxied, flattened; proxied {
					r.TTL = 1
				}
			}
		}
	}
}

// Renumber gives every zone another ID, as if it had been made anew from an export.
func (c *Cloudflare) Renumber() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, z := range c.zones {
		z.ID += "-anew"
	}
}

// FlattenAll sets the zones' own switch, of which a record shows nothing.
func (c *Cloudflare) FlattenAll(on bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flatten = on
}

func (c *Cloudflare) withinLimit(w http.ResponseWriter) bool {
	const span = 5 * time.Minute
	now := c.arrival
	if !now.Before(c.locked) && !c.recent.take(now, c.limit, span) {
		c.locked = now.Add(span)
	}
	w.Header().Set("Ratelimit-Policy", fmt.Sprintf(`"default";q=%d;w=300`, c.limit))
	if left := int(c.locked.Sub(now).Seconds()) + 1; now.Before(c.locked) {
		c.overruns++
		w.Header().Set("Ratelimit", fmt.Sprintf(`"default";r=0;t=%d`, left))
		w.Header().Set("Retry-After", fmt.Sprint(left))
		cfFail(w, cfError{http.StatusTooManyRequests, 971, "Please wait and consider throttling your request speed"})
		return false
	}
	w.Header().Set("Ratelimit", fmt.Sprintf(`"default";r=%d;t=%d`, c.limit-len(c.recent), int(c.recent[0].Add(span).Sub(now).Seconds())+1))
	return true
}

type cfZone struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Nameservers []string `json:"name_servers"`
	records     []cfRecord
}

type cfRecord struct {
	ID       string `json:"id"`
	Type     string `json:"type"`
	Name     string `json:"name"`
	Content  string `json:"content"`
	TTL      uint32 `json:"ttl"`
	Proxied  bool   `json:"proxied"`
	Settings struct {
		Flatten bool `json:"flatten_cname"`
	} `json:"settings"`
	Data *struct {
		KeyTag     int    `json:"key_tag"`
		Algorithm  int    `json:"algorithm"`
		DigestType int    `json:"digest_type"`
		Digest     string `json:"digest"`
	} `json:"data,omitempty"`
	rr dns.RR
}

type cfError struct {
	status  int
	Code    int    `json:"code"`
	Message string `json:"message"`
}

// NewCloudflare starts the model with the zones, whose names may repeat, and a quota of records for each.
func NewCloudflare(t testing.TB, quota int, zones ...string) *Cloudflare {
	c := &Cloudflare{quota: quota, limit: 1200, pageSize: 5000}
	for i, name := range zones {
		c.zones = append(c.zones, &cfZone{ID: fmt.Sprint("zone-", i), Name: name, Nameservers: []string{"ns.cloud.example"}})
	}
	c.served = func(origin string, names []string) (records []dns.RR, ok bool) {
		at := slices.IndexFunc(c.zones, func(z *cfZone) bool { return z.Name == origin[:len(origin)-1] })
		for i := 0; at >= 0 && i < len(c.zones[at].records); i++ {
			r := &c.zones[at].records[i]
			if slices.Contains(names, r.rr.Header().Name) && (r.Type != "CNAME" || !r.Proxied && !r.Settings.Flatten && !c.flatten) {
				records = append(records, r.rr)
			}
		}
		return records, at >= 0
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /zones", func(w http.ResponseWriter, r *http.Request) {
		if !r.URL.Query().Has("name") {
			cfPage(w, r, c.zones, 50)
			return
		}
		// One zone to a page, so that a second match is always on a later one.
		cfPage(w, r, slices.DeleteFunc(slices.Clone(c.zones), func(z *cfZone) bool { return !strings.EqualFold(z.Name, r.URL.Query().Get("name")) }), 1)
	})
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request, *cfZone){
		"GET /zones/{id}/dns_records": c.list, "POST /zones/{id}/dns_records/batch": c.batch,
		"GET /zones/{id}/dns_records/usage": c.usage, "GET /zones/{id}/dnssec": c.dnssec,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if at := slices.IndexFunc(c.zones, func(z *cfZone) bool { return z.ID == r.PathValue("id") }); at >= 0 {
				handle(w, r, c.zones[at])
			} else {
				cfFail(w, cfError{http.StatusNotFound, 7003, "Could not route to the zone"})
			}
		})
	}
	c.start(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer "+Secret {
			cfRefuse(w, r, Deny)
			return
		}
		if c.withinLimit(w) {
			mux.ServeHTTP(w, r)
		}
	}), cfRefuse)
	return c
}

func cfRefuse(w http.ResponseWriter, r *http.Request, fault Fault) {
	switch fault {
	case Throttle:
		w.Header().Set("Retry-After", "1")
		cfFail(w, cfError{http.StatusTooManyRequests, 971, "Please wait"})
	case Deny: // it repeats the token, as a careless proxy might
		cfFail(w, cfError{http.StatusForbidden, 10000, "Authentication error: " + r.Header.Get("Authorization")})
	default:
		http.Error(w, "<html>Bad gateway</html>", http.StatusBadGateway)
	}
}

func cfFail(w http.ResponseWriter, failure cfError) {
	w.WriteHeader(failure.status)
	text, _ := json.Marshal(failure)
	fmt.Fprintf(w, `{"success":false,"errors":[%s],"messages":[],"result":null}`, text)
}

func cfReply(w http.ResponseWriter, result, more string) {
	fmt.Fprintf(w, `{"success":true,"errors":[],"messages":[],"result":%s%s}`, result, more)
}

func cfPage[T *cfZone | cfRecord](w http.ResponseWriter, r *http.Request, all []T, most int) {
	page, size := number(r, "page", 1, 1<<20), number(r, "per_page", min(most, 100), most)
	items := append([]T{}, all[min((page-1)*size, len(all)):min(page*size, len(all))]...)
	text, _ := json.Marshal(items)
	cfReply(w, string(text), fmt.Sprintf(`,"result_info":{"page":%d,"per_page":%d,"count":%d,"total_count":%d,"total_pages":%d}`,
		page, size, len(items), len(all), (len(all)+size-1)/size))
}

func (c *Cloudflare) list(w http.ResponseWriter, r *http.Request, z *cfZone) {
	records := slices.Clone(z.records)
	for name, values := range r.URL.Query() {
		fits := map[string]func(string, string) bool{"name.exact": strings.EqualFold, "name.startswith": strings.HasPrefix, "name.endswith": strings.HasSuffix}[name]
		if fits != nil {
			records = slices.DeleteFunc(records, func(record cfRecord) bool { return !fits(record.Name, strings.ToLower(values[0])) })
		} else if name != "page" && name != "per_page" {
			cfFail(w, cfError{http.StatusBadRequest, 1004, "unknown parameter " + name})
			return
		}
	}
	for i := range records { // the API promises no case
		records[i].Name = strings.ToUpper(records[i].Name[:1]) + records[i].Name[1:]
	}
	cfPage(w, r, records, c.pageSize)
}

func (c *Cloudflare) usage(w http.ResponseWriter, _ *http.Request, z *cfZone) {
	cfReply(w, fmt.Sprintf(`{"record_usage":%d,"record_quota":%d}`, len(z.records), c.quota), "")
}

func (c *Cloudflare) dnssec(w http.ResponseWriter, _ *http.Request, z *cfZone) {
	if c.signed.IsZero() {
		cfReply(w, `{"status":"disabled","ds":null}`, "")
		return
	}
	cfReply(w, fmt.Sprintf(`{"status":"active","ds":"%s. 3600 IN DS %s"}`, z.Name, DS), "")
}

func (c *Cloudflare) batch(w http.ResponseWriter, r *http.Request, z *cfZone) {
	var request struct{ Deletes, Patches, Puts, Posts []json.RawMessage }
	err := decodeStrictly(r.Body, &request)
	texts := slices.Concat(request.Deletes, request.Patches, request.Puts, request.Posts)
	steps := make([]cfRecord, len(texts))
	for i, text := range texts {
		err = cmp.Or(err, decodeStrictly(bytes.NewReader(text), &steps[i]))
	}
	if err != nil || len(steps) == 0 || len(steps) > 200 {
		cfFail(w, cfError{http.StatusBadRequest, 1004, fmt.Sprintf("%d operations; %v", len(steps), err)})
		return
	}
	records := slices.Clone(z.records)
	for i, step := range steps {
		if i < len(steps)-len(request.Posts) {
			at := slices.IndexFunc(records, func(old cfRecord) bool { return old.ID == step.ID })
			if at < 0 {
				cfFail(w, cfError{http.StatusNotFound, 81044, "Record does not exist."})
				return
			}
			if i < len(request.Deletes)+len(request.Patches) { // a patch keeps what it does not name
				step.Proxied, step.Settings = records[at].Proxied, records[at].Settings
				_ = json.Unmarshal(texts[i], &step)
			}
			if step.Proxied {
				step.TTL = 1
			}
			if records = slices.Delete(records, at, at+1); i < len(request.Deletes) {
				continue
			}
		} else {
			c.lastID++
			step.ID = fmt.Sprint("record-", c.lastID)
		}
		if code, message := c.admit(&step, z.Name, records); code != 0 {
			cfFail(w, cfError{http.StatusBadRequest, code, message})
			return
		}
		records = append(records, step)
	}
	z.records = records
	cfReply(w, "{}", "")
}

func (c *Cloudflare) admit(r *cfRecord, origin string, others []cfRecord) (code int, message string) {
	if r.Name = strings.ToLower(r.Name); !dns.IsSubDomain(origin+".", r.Name+".") {
		r.Name += "." + origin
	}
	if r.Data != nil {
		r.Content = fmt.Sprint(r.Data.KeyTag, r.Data.Algorithm, r.Data.DigestType, " ", r.Data.Digest)
	}
	var err error
	if r.rr, err = record(r.Name, r.Type, cmp.Or(map[uint32]uint32{1: 300}[r.TTL], r.TTL), r.Content, 10); err != nil {
		return 1004, err.Error()
	}
	if r.TTL != 1 && (r.TTL < 60 || r.TTL > 86400) || (r.Type == "DS") != (r.Data != nil) || dns.Len(r.rr) > 4096 {
		return 1004, "DNS Validation Error"
	}
	delegated, size := false, len(r.Content)
	for _, other := range others {
		cut := func(rrtype string) bool { return rrtype == "NS" || rrtype == "DS" }
		switch {
		case other.Name != r.Name:
			continue
		case other.Type == r.Type && other.Content == r.Content:
			return 81058, "An identical record already exists."
		case other.Type == "CNAME" || r.Type == "CNAME":
			return 81053, "An A, AAAA, or CNAME record with that host already exists."
		case cut(other.Type) != cut(r.Type):
			return 81056, "NS records with that host already exist."
		case other.Type == r.Type:
			size += len(other.Content)
		}
		delegated = delegated || other.Type == "NS"
	}
	switch {
	case r.Type == "DS" && !delegated || size > 8192:
		return 1004, "DNS Validation Error"
	case len(others) >= c.quota:
		return 81045, "Record quota exceeded."
	}
	return 0, ""
}
