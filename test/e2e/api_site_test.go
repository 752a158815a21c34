package e2e

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"

	"github.com/keyzone/keyzone/internal/testenv"
)

const webZones = `
zones:
  example.com: {nameservers: [ns1.example.net]}
  example.org: {nameservers: [ns1.example.net]}
domains:
  example.com:
    saip:
      agents: {crawler: {}, washer-declared: {}}
    apertoid:
      agents:
        assistant: {url: "https://agents.example.com/assistant", rotate: 60d}
  example.org:
    saip:
      agents: {crawler: {}}
`

// webSite is a site whose server answers HTTP.
type webSite struct {
	*site
	http, url string
	client    *http.Client
}

// newWebSite adds more keys to `server`, in flow style.
func newWebSite(t *testing.T, more, config string) *webSite {
	t.Helper()
	address := testenv.FreeAddr(t)
	s := newSite(t, fmt.Sprintf("server: {listen: [\"$DNS\"], http: %q, %s}\n%s", address, more, config))
	return &webSite{s, address, "http://" + address, &http.Client{}}
}

func (s *webSite) newToken(name string, flags ...string) string {
	s.t.Helper()
	return strings.TrimSpace(s.must(slices.Concat([]string{"token", "create", name}, flags)...))
}

var apiDescription = sync.OnceValues(func() (routers.Router, error) {
	description, err := openapi3.NewLoader().LoadFromFile("../../docs/openapi.yaml")
	if err != nil {
		return nil, err
	}
	description.Servers = nil
	return legacy.NewRouter(description) // it validates the description
})

// send posts a body, or with none gets, and holds the exchange against the OpenAPI
// description. Headers come as a name and then its value. It may be called from any goroutine.
func (s *webSite) send(token, path, body string, headers ...string) (status int, text string) {
	s.t.Helper()
	build := func() *http.Request {
		request, _ := http.NewRequestWithContext(s.t.Context(), map[bool]string{true: "GET", false: "POST"}[body == ""], s.url+path, strings.NewReader(body))
		if request.Header.Set("Content-Type", "application/json"); token != "" {
			request.Header.Set("Authorization", "Bearer "+token)
		}
		for pair := range slices.Chunk(headers, 2) {
			request.Header.Set(pair[0], pair[1])
		}
		request.Host = request.Header.Get("Host")
		return request
	}
	response, err := s.client.Do(build())
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	read, _ := io.ReadAll(response.Body)
	if strings.HasPrefix(path, "/v1/") && response.StatusCode != http.StatusRequestHeaderFieldsTooLarge {
		if err := checkDescribed(build(), response, read); err != nil {
			s.t.Errorf("%s does not follow the description: %v", path, err)
		}
	}
	return response.StatusCode, string(read)
}

func checkDescribed(request *http.Request, response *http.Response, body []byte) error {
	router, err := apiDescription()
	if err != nil {
		return err
	}
	// The router would take a dot for the end of a parameter.
	request.URL.Path = strings.ReplaceAll(request.URL.Path, ".", "-")
	route, parameters, err := router.FindRoute(request)
	if err != nil {
		return err
	}
	options := &openapi3filter.Options{IncludeResponseStatus: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc}
	input := &openapi3filter.RequestValidationInput{Request: request, PathParams: parameters, Route: route, Options: options}
	if err := openapi3filter.ValidateRequest(request.Context(), input); err != nil && response.StatusCode < 300 {
		return err
	}
	output := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: response.StatusCode, Header: response.Header, Options: options}
	return openapi3filter.ValidateResponse(request.Context(), output.SetBodyBytes(body))
}

// answers is send for a request that must get a status.
func (s *webSite) answers(want int, token, path, body string, headers ...string) string {
	s.t.Helper()
	status, text := s.send(token, path, body, headers...)
	if status != want {
		s.t.Fatalf("%s %.200s: want %d, got %d %s", path, body, want, status, text)
	}
	return text
}

func keyText(n int) string { return base64.RawURLEncoding.EncodeToString(numberedKey(n)) }

// enrolling gives the request that enrols a numbered key under example.com, with more fields for the agent.
func enrolling(name string, key int, more string) string {
	return fmt.Sprintf(`{"domain": "example.com", "agents": [{"name": %q, "public_key": %q%s}]}`, name, keyText(key), more)
}

// possession gives the field in which the numbered key signer vouches for an enrolment.
func possession(signer int, token, domain, name string, key int) string {
	message := fmt.Appendf(nil, "keyzone-enroll-v1\n%s\n%s\n%s\n%s\n", token, domain, name, keyText(key))
	signature := ed25519.Sign(ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", signer)), message)
	return fmt.Sprintf(`, "proof": %q`, base64.StdEncoding.EncodeToString(signature))
}

// documented gives the block of code in a page of the manual that starts with a text.
func documented(t *testing.T, page, start string) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + page)
	_, rest, found := strings.Cut(string(text), "\n"+start)
	if !found {
		t.Fatalf("%s has no example that starts with %q: %v", page, start, err)
	}
	block, _, _ := strings.Cut(rest, "```")
	return start + block
}

func mustLack(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("want no %q in:\n%s", part, text)
		}
	}
}

// publishes checks an agent's records under example.com.
func (s *site) publishes(agent string, values ...string) {
	s.t.Helper()
	if got, want := s.txt(agent+"._saip.example.com"), strings.Join(values, "\n"); got != want {
		s.t.Fatalf("%s: want %q, got %q", agent, want, got)
	}
}
