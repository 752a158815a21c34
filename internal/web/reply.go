package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/renewal"
)

const maxBody = 1 << 20

// refusal is an error that the caller is told in full.
type refusal struct {
	status   int
	Message  string    `json:"error"`
	Problems []problem `json:"problems,omitempty"`
	// Matches is the number of identities that an unconfirmed revocation names.
	Matches int `json:"matches,omitempty"`
}

// problem is what is wrong with one agent of an enrolment.
type problem struct {
	Index   int    `json:"index"`
	Message string `json:"message"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(status int, format string, args ...any) *refusal {
	return &refusal{status: status, Message: fmt.Sprintf(format, args...)}
}

func (s *Server) explain(c *call, err error) *refusal {
	if known, ok := errors.AsType[*refusal](err); ok {
		return known
	}
	switch _, unmatched := errors.AsType[*match.NotFound](err); {
	case unmatched:
		return refuse(http.StatusNotFound, "%v", err)
	case errors.Is(err, fleet.ErrBadToken):
		return refuse(http.StatusUnauthorized, "%v", err)
	case fault.IsInput(err):
		return refuse(http.StatusBadRequest, "%v", err)
	}
	// The cause may name paths, hosts and other identities.
	if c.Context().Err() == nil || c.Method == http.MethodPost {
		s.Logger.Error("a request failed", "path", c.URL.Path, "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the state could not be read or changed; the server's log has the cause")
}

func (s *Server) fail(c *call, err error) {
	if r, ok := errors.AsType[*renewal.Refusal](err); ok {
		_ = reply(c, r.Status, r)
		return
	}
	r, api := s.explain(c, err), strings.HasPrefix(c.URL.Path, "/v1/")
	switch header := c.w.Header(); {
	case r.status == http.StatusTooManyRequests:
		header.Set("Retry-After", "1")
	case r.status == http.StatusUnauthorized && api:
		header.Set("WWW-Authenticate", `Bearer realm="keyzone"`)
	case r.status == http.StatusUnauthorized:
		header.Set("WWW-Authenticate", `Basic realm="keyzone"`)
	}
	if api {
		_ = reply(c, r.status, r)
	} else {
		http.Error(c.w, r.Message, r.status)
	}
}

func reply[T any](c *call, status int, body T) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	c.w.Header().Set("Content-Type", "application/json")
	c.w.WriteHeader(status)
	_, _ = c.w.Write(append(text, '\n')) // the client may have gone
	return nil
}

// replyToChange answers 202 for a change that is stored, and that some server may not yet show.
func replyToChange[T any](c *call, confirmed bool, body T) error {
	if confirmed {
		return reply(c, http.StatusOK, body)
	}
	return reply(c, http.StatusAccepted, body)
}

// changeRequest is a request for a change. Each may say how long to wait for nameservers.
type changeRequest interface{ wait() (time.Duration, error) }

// readChange reads the JSON of a request for a change, and gives its wait.
func readChange[T changeRequest](c *call) (request T, wait time.Duration, err error) {
	request, err = decodeBody[T](http.MaxBytesReader(c.w, c.Body, maxBody))
	// Revoking a fleet takes longer than the listener's limit on a reply.
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(15 * time.Minute))
	if err == nil {
		wait, err = request.wait()
	}
	return request, wait, err
}

// decodeBody refuses an unknown field, which may be a misspelt dry_run.
func decodeBody[T any](body io.Reader) (request T, err error) {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&request); err == nil {
		if _, err = decoder.Token(); errors.Is(err, io.EOF) {
			return request, nil
		} else if err == nil {
			err = errors.New("there is more after the object")
		}
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return request, refuse(http.StatusRequestEntityTooLarge, "the body is over the limit of %d bytes", maxBody)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return request, refuse(http.StatusBadRequest, "%s cannot be this %s", strings.TrimPrefix(wrong.Field, "waiting."), wrong.Value)
	}
	return request, refuse(http.StatusBadRequest, "the body is not a valid request: %.200v", err)
}

// waiting is the field that every request for a change has.
type waiting struct {
	Wait *int `json:"wait"`
}

func (w waiting) wait() (time.Duration, error) {
	const usual, most = 10, 60
	seconds := w.Wait
	if seconds == nil {
		return usual * time.Second, nil
	}
	if *seconds < 0 || *seconds > most {
		return 0, refuse(http.StatusBadRequest, "wait is from 0 to %d seconds", most)
	}
	return time.Duration(*seconds) * time.Second, nil
}
