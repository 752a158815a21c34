// Package rest makes the calls of the adapters whose APIs speak JSON, and words their failures.
package rest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/internal/pace"
)

// largestReply holds a zone of a million records.
const largestReply = 1 << 29

// HTTP follows no redirect, which would turn a write into a read, or take a secret elsewhere.
var HTTP = &http.Client{Timeout: pace.Timeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

// Client is one account at an API.
type Client struct {
	// Name is the API's, for messages. Service is its name in the budget.
	Name, Service string
	Gate          *pace.Gate
	// Secret is sent in the header Field, after Scheme.
	Field, Scheme string
	Secret        func(context.Context) (string, error)
	// Problem reads the body of a refusal.
	Problem func(body []byte) (code, message string)
	// Explain words a refusal that is not plainly temporary.
	Explain func(Call, *Refusal) error
}

// Call is one request.
type Call struct {
	Method, URL string
	Header      http.Header
	Body        []byte
	Costs       []budget.Cost
	// Permission is what the credentials need for it.
	Permission string
}

// Refusal is a reply that is not a success.
type Refusal struct {
	Status int
	Code   string
	text   string
}

func (r *Refusal) Error() string { return r.text }

// Denied reports whether the fault lies with the credentials.
func (r *Refusal) Denied() bool {
	return r.Status == http.StatusUnauthorized || r.Status == http.StatusForbidden
}

// Do makes one attempt, and gives the reply's body.
func (c *Client) Do(ctx context.Context, call Call) ([]byte, error) {
	secret, err := c.Secret(ctx)
	if err == nil {
		err = c.Gate.Pass(ctx, c.Service, call.Costs...)
	}
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, cmp.Or(call.Method, http.MethodGet), call.URL, bytes.NewReader(call.Body))
	if err != nil {
		return nil, fmt.Errorf("the address of %s is not a URL", c.Name)
	}
	if call.Header != nil {
		request.Header = call.Header.Clone()
	}
	for field, value := range map[string]string{c.Field: c.Scheme + secret, "User-Agent": "keyzone", "Accept": "application/json", "Content-Type": "application/json"} {
		request.Header.Set(field, value)
	}
	status, header, body, err := Exchange(HTTP, request)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, fmt.Errorf("%w: no usable reply from %s: %s", providers.ErrTemporary, c.Name, pace.Quote(pace.RootCause(err), secret))
	case status < http.StatusMultipleChoices:
		return body, nil
	}
	c.Gate.Heed(header)
	code, message := c.Problem(body)
	refusal := &Refusal{status, code, fmt.Sprintf("%s answers HTTP %d", c.Name, status)}
	if words := strings.Trim(code+": "+message, ": "); words != "" {
		refusal.text += ", " + pace.Quote(words, secret)
	}
	if status == http.StatusTooManyRequests || status >= http.StatusInternalServerError {
		return nil, fmt.Errorf("%w: %w", providers.ErrTemporary, refusal)
	}
	return nil, c.Explain(call, refusal)
}

// Exchange sends a request, and reads the whole reply.
func Exchange(client *http.Client, request *http.Request) (status int, header http.Header, body []byte, err error) {
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, largestReply))
	return response.StatusCode, response.Header, body, err
}

// Get reads a reply, and repeats the call after a temporary failure.
func Get[T any](ctx context.Context, c *Client, call Call) (T, error) {
	return pace.Retry(ctx, providers.ErrTemporary, func() (result T, err error) {
		body, err := c.Do(ctx, call)
		if err == nil && (json.Unmarshal(body, &result) != nil || string(bytes.TrimSpace(body)) == "null") {
			err = fmt.Errorf("%w: the reply from %s is cut short, or is not the JSON of its API", providers.ErrTemporary, c.Name)
		}
		return result, err
	})
}

// Fixed gives a Secret that never changes.
func Fixed(what, secret string) (func(context.Context) (string, error), error) {
	if secret == "" || strings.ContainsFunc(secret, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, errors.New(what + " is empty, or holds a character that no header can")
	}
	return func(context.Context) (string, error) { return secret, nil }, nil
}
