package web

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// maxNames bounds the agents of an enrolment, the names of a request, and the identities of a rotation.
const maxNames = 1000

type enrollRequest struct {
	Domain  string  `json:"domain"`
	Agents  []agent `json:"agents"`
	Replace bool    `json:"replace"`
	waiting
}

type agent struct {
	Name      string   `json:"name"`
	PublicKey string   `json:"public_key"`
	MAC       string   `json:"mac"`
	ASN       []uint32 `json:"asn"`
	IP        []string `json:"ip"`
	Proof     string   `json:"proof"`
}

type enrollReply struct {
	fleet.Enrolment
	Names     []zone.Name `json:"names"`
	Confirmed bool        `json:"confirmed"`
}

func (s *Server) enroll(c *call) error {
	request, wait, err := readChange[enrollRequest](c)
	switch {
	case err != nil:
		return err
	case request.Domain == "" || len(request.Agents) == 0 || len(request.Agents) > maxNames:
		return refuse(http.StatusBadRequest, "an enrolment takes a domain, and from 1 to %d agents", maxNames)
	case c.token.Device && len(request.Agents) > 1:
		return refuse(http.StatusForbidden, "a device token enrols one agent at a time")
	case request.Replace && !slices.Contains(c.token.Actions, store.ActionRotate):
		return refuse(http.StatusForbidden, "replacing a key is a rotation, which the token does not allow")
	}
	domain, err := config.ParseName(request.Domain)
	if err != nil {
		return fault.Input(err, "")
	}
	devices, names, err := request.devices(c, domain)
	if err != nil {
		return err
	}
	done, err := fleet.EnrollWith(s.workFor(c), s.State, c.token.Name, domain, devices, request.Replace)
	if problems, ok := errors.AsType[roster.Problems](err); ok {
		return refuseAgents(http.StatusConflict, problems)
	} else if err != nil {
		return err
	}
	confirmed := s.publish(c, names, wait)
	return replyToChange(c, confirmed, enrollReply{done, names, confirmed})
}

// devices checks all that needs no look at the state.
func (r enrollRequest) devices(c *call, domain zone.Name) (devices []roster.Device, names []zone.Name, err error) {
	var malformed, forbidden roster.Problems
	for i, a := range r.Agents {
		fields := roster.Fields{Name: a.Name, PublicKey: a.PublicKey, MAC: a.MAC, ASN: strings.Trim(fmt.Sprint(a.ASN), "[]"), IP: strings.Join(a.IP, " ")}
		device, err := roster.Parse(domain, fields)
		var name zone.Name
		if err == nil {
			name, err = selectors.NewSpec(records.ProtocolSAIP, domain, "").Owner(device.Name)
		}
		switch device.Line = i; {
		case err != nil:
			malformed = append(malformed, roster.Problem{Line: i, Cause: err.Error()})
		case !c.token.Names.Has(name):
			forbidden = append(forbidden, roster.Problem{Line: i, Cause: "the token does not reach " + name.Bare()})
		case c.token.Device && a.Proof == "":
			forbidden = append(forbidden, roster.Problem{Line: i, Cause: device.Name + ": a device token needs a proof of the private key"})
		case a.Proof != "" && !a.proves(c.bearer, r.Domain, device.Key):
			forbidden = append(forbidden, roster.Problem{Line: i, Cause: device.Name + ": the proof is not this key's signature over this token, domain, name and key"})
		}
		devices, names = append(devices, device), append(names, name)
	}
	if len(malformed) > 0 {
		return nil, nil, refuseAgents(http.StatusBadRequest, malformed)
	} else if len(forbidden) > 0 {
		return nil, nil, refuseAgents(http.StatusForbidden, forbidden)
	}
	return devices, names, nil
}

// proves checks the proof of possession. Each value is signed as it is sent, so a device normalises nothing.
func (a agent) proves(bearer, domain string, key ed25519.PublicKey) bool {
	text := strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(a.Proof)
	signature, err := base64.RawStdEncoding.DecodeString(text)
	return err == nil && ed25519.Verify(key, fmt.Appendf(nil, "keyzone-enroll-v1\n%s\n%s\n%s\n%s\n", bearer, domain, a.Name, a.PublicKey), signature)
}

func refuseAgents(status int, problems roster.Problems) error {
	terms := roster.Terms{Place: "at index", Replace: `"replace": true`}
	r := refuse(status, "nothing was stored: %s", problems[0].Message(terms))
	for _, p := range problems {
		r.Problems = append(r.Problems, problem{p.Line, p.Message(terms)})
	}
	return r
}

// publish reports whether a committed change is confirmed. If it is not, the scheduler goes on with it.
func (s *Server) publish(c *call, names []zone.Name, wait time.Duration) bool {
	confirmed, err := s.Scheduler.RunFor(s.workFor(c), names, wait)
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		s.Logger.Warn("a change is stored, and could not be confirmed", "error", err)
	}
	return confirmed
}
