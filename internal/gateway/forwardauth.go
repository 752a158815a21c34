package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// answerProxy verifies the request that a proxy describes.
func (g *Gateway) answerProxy(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 && r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close") // nginx can declare a body that it never sends
	}
	if !visitOf(r).viaProxy {
		g.refuse(w, r, http.StatusForbidden, errors.New("forward-auth answers only the proxies in --trusted-proxy"))
		return
	}
	if err := restoreOriginal(r); err != nil {
		g.refuse(w, r, http.StatusBadRequest, err)
		return
	}
	// The proxy replaces the three headers, and would pass on any other spelling.
	for name := range r.Header {
		if isOurs(name) && name != domainHeader && name != recordHeader && name != protocolHeader {
			g.refuse(w, r, http.StatusForbidden, fmt.Errorf("the header %.40q could pass for one of the gateway's", name))
			return
		}
	}
	visitOf(r).bodyUnseen = mayHaveBody(r)
	r.Body = http.NoBody
	g.verify.ServeHTTP(w, r)
}

func approve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	nameSender(r.Context(), w.Header(), false)
}

// restoreOriginal gives r the client's method, host and target. With no header for them, they are r's own.
func restoreOriginal(r *http.Request) error {
	method, methodErr := agreed(r.Header, "X-Forwarded-Method", "X-Original-Method")
	target, targetErr := agreed(r.Header, "X-Forwarded-Uri", "X-Original-Uri")
	host, hostErr := agreed(r.Header, "X-Forwarded-Host")
	switch err := cmp.Or(methodErr, targetErr, hostErr); {
	case err != nil:
		return err
	case !httpguts.ValidHostHeader(host):
		return fmt.Errorf("X-Forwarded-Host is %.80q, which is not a host", host)
	case (method == "") != (target == ""):
		return errors.New("the proxy must send both X-Forwarded-Method and X-Forwarded-Uri")
	}
	if r.Host = cmp.Or(host, r.Host); method == "" {
		return nil
	}
	if !httpguts.ValidHeaderFieldName(method) { // both are tokens
		return fmt.Errorf("X-Forwarded-Method is %.40q, which is not a method", method)
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil {
		return fmt.Errorf("X-Forwarded-Uri is %.80q, which is not a request's target", target)
	}
	r.Method, r.RequestURI, r.URL = method, target, parsed
	return nil
}

// agreed gives the one value of some headers. A proxy sets one of them, and its client may have added another.
func agreed(header http.Header, names ...string) (string, error) {
	var values []string
	for _, name := range names {
		values = append(values, header[name]...)
	}
	if values = slices.Compact(values); len(values) > 1 {
		return "", errors.New("the request has more than one value for " + strings.Join(names, " and "))
	}
	return cmp.Or(values...), nil
}

// mayHaveBody believes a header that tells of a body, and none that denies one: a client could have sent it.
func mayHaveBody(r *http.Request) bool {
	return r.Method != http.MethodGet && r.Method != http.MethodHead || r.ContentLength != 0 ||
		slices.ContainsFunc(r.Header["X-Forwarded-Content-Length"], func(length string) bool { return length != "" && length != "0" })
}
