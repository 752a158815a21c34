package web

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"net/http"

	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/signers"
	"github.com/keyzone/keyzone/internal/state"
)

func (s *Server) joinTerms(c *call) error {
	terms, err := signers.Terms(c.Context(), s.State, c.token.Name)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, terms)
}

func (s *Server) join(c *call) error {
	request, err := readSigned(c)
	if err != nil {
		return err
	} else if request.Challenge != renewal.TokenChallenge(c.bearer) {
		return refuse(http.StatusForbidden, "the challenge is not the SHA-256 of this token")
	}
	orders, err := signers.Join(s.workFor(c), s.State, c.token.Name, request)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, orders)
}

// renew takes no token: the request's own signature lets it in.
func (s *Server) renew(w http.ResponseWriter, r *http.Request) {
	c := &call{Request: r, w: w}
	err := s.answerSigner(c)
	// As with tokens, strangers share a small allowance, and a known key has its own.
	if known, ok := errors.AsType[*renewal.Refusal](err); ok && known.Status == http.StatusForbidden && !s.badTokens.allow(clientOf(r)) {
		err = refuse(http.StatusTooManyRequests, "too many unknown keys have come from this address")
	}
	if err != nil {
		s.fail(c, err)
	}
}

func (s *Server) answerSigner(c *call) error {
	if _, err := s.checkHost(c.Request); err != nil {
		return err
	} else if s.Replica {
		return refuse(http.StatusForbidden, "this server is a replica, and changes nothing")
	}
	request, err := readSigned(c)
	if err != nil {
		return err
	}
	// A replayed request must not use up its signer's allowance, so that goes by the address too.
	if !s.requests.allow(request.Public().Fingerprint() + clientOf(c.Request)) {
		return refuse(http.StatusTooManyRequests, "the limit is %d requests a second", s.Config.Rate)
	}
	orders, err := signers.Renew(state.As(s.work, "signer at "+clientOf(c.Request)), s.State, request)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, orders)
}

// readSigned gives a request that is signed by the key that it names.
func readSigned(c *call) (request renewal.Request, _ error) {
	var body bytes.Buffer
	request, err := decodeBody[renewal.Request](io.TeeReader(http.MaxBytesReader(c.w, c.Body, maxBody), &body))
	if err != nil {
		return request, err
	} else if request.Counter < 1 {
		return request, refuse(http.StatusBadRequest, "the counter starts at 1")
	}
	signature, err := base64.StdEncoding.DecodeString(c.Header.Get(renewal.SignatureHeader))
	if err == nil {
		err = request.Verify(renewal.RequestText(c.URL.Path, body.Bytes()), signature)
	}
	if err != nil {
		return request, &renewal.Refusal{Status: http.StatusForbidden, Message: renewal.SignatureHeader + " does not prove the request's key: " + err.Error()}
	}
	return request, nil
}
