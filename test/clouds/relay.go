package clouds

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"testing"
)

// NewRelay stands before a real server's API, and gives it the faults of the models. It has no nameserver.
func NewRelay(t testing.TB, target string) *Cloud {
	parsed, err := url.Parse(target)
	if err != nil {
		t.Fatal(err)
	}
	c := &Cloud{}
	c.startAPI(t, httputil.NewSingleHostReverseProxy(parsed), func(w http.ResponseWriter, r *http.Request, fault Fault) {
		status := map[Fault]int{Throttle: http.StatusTooManyRequests, ServerError: http.StatusBadGateway, Deny: http.StatusForbidden}[fault]
		http.Error(w, `{"error": "not with `+r.Header.Get("X-API-Key")+`"}`, status)
	})
	return c
}
