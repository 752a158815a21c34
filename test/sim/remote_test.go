package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/remote"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/signers"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/testenv"
)

// machine is a signer with remote custody. It is often offline, and loses requests and replies.
type machine struct {
	*decade
	remote.Signer
	signer *signer
	// token is that of a join which has not ended.
	token       string
	offlineTill time.Time
	naps, lost  int
}

var errLost = errors.New("lost on the way")

// RoundTrip hands a request to a controller that may crash.
func (m *machine) RoundTrip(r *http.Request) (*http.Response, error) {
	fate := m.random.IntN(12)
	if fate < 3 {
		m.lost++
	}
	switch fate {
	case 0:
		return nil, errLost
	case 1:
		m.fuse = 1 + m.random.IntN(4)
	}
	reply := httptest.NewRecorder()
	m.must(func(ctx context.Context, c *state.State) (err error) {
		var request renewal.Request
		var terms renewal.Terms
		var orders renewal.Reply
		switch _ = json.NewDecoder(r.Body).Decode(&request); {
		case r.Method == http.MethodGet:
			terms, err = signers.Terms(ctx, c, fleet.TokenName(m.token))
		case strings.HasSuffix(r.URL.Path, renewal.JoinPath):
			orders, err = signers.Join(ctx, c, fleet.TokenName(m.token), request)
		default:
			orders, err = signers.Renew(ctx, c, request)
		}
		switch refusal, refused := errors.AsType[*renewal.Refusal](err); {
		case refused:
			reply.WriteHeader(refusal.Status)
			return json.NewEncoder(reply).Encode(refusal)
		case err != nil:
			return err
		case r.Method == http.MethodGet:
			return json.NewEncoder(reply).Encode(terms)
		}
		return json.NewEncoder(reply).Encode(orders)
	})
	if fate == 2 || reply.Body.Len() == 0 {
		return nil, errLost
	}
	return reply.Result(), nil
}

// nap lets the controller work while the signer stays for a change in place, and kills a signer that stays long.
func (m *machine) nap(context.Context, time.Duration) error {
	m.pass(between(m.random, time.Second, 50*time.Second))
	if m.must(rotate); m.naps%4 == 3 {
		m.naps++
		return errLost
	}
	m.naps++
	return nil
}

func (m *machine) invite() {
	m.must(func(ctx context.Context, c *state.State) (err error) {
		grant := store.Token{Name: fmt.Sprint("join-", m.random.Uint32()), Actions: []store.Action{store.ActionJoin}, Names: config.Scope{m.signer.name.Bare()}}
		m.token, err = fleet.CreateToken(ctx, c, grant, 1000*day)
		return err
	})
}

func (m *machine) run() {
	switch {
	case m.now.Before(m.offlineTill):
	case m.random.IntN(25) == 0:
		m.offlineTill = m.now.Add(between(m.random, time.Hour, 60*day))
	case m.token != "":
		if _, err := m.Join(m.t.Context(), remote.Invitation{URL: "http://localhost", Identity: m.signer.name.Bare(), Token: m.token}); err == nil {
			m.token = ""
		}
	default:
		for _, err := range m.Renew(m.t.Context()) {
			if !errors.Is(err, errLost) {
				m.t.Errorf("at %s: %v", m.now, err)
			}
		}
	}
}

func TestRemoteSignersThatComeAndGoLeaveNoGap(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	d := newDecade(t, 3)
	d.apply(strings.NewReplacer(`rotate: "0 3 1 */6 *"`, "custody: remote, rotate: 40d", "rotate: 1", "custody: remote, rotate: ", "rotate: 2", "custody: remote, rotate: ").
		Replace(fmt.Sprintf(decadeConfig, 3600, 3600, "es256")))
	var machines []*machine
	for _, s := range d.signers {
		m := &machine{decade: d, signer: s}
		m.Signer = remote.Signer{Dir: filepath.Join(d.place().Folder, "keys", s.name.Bare()), Note: func(_, _ string) {}, Transport: m, Sleep: m.nap}
		m.invite()
		machines = append(machines, m)
	}
	for end := start.AddDate(2, 0, 0); d.now.Before(end) && !t.Failed(); {
		// Short pauses would show a switch that comes too early.
		d.pass(between(d.random, time.Second, []time.Duration{time.Minute, 2 * time.Hour, 12 * day}[d.random.IntN(3)]))
		if m := machines[d.random.IntN(len(machines))]; d.random.IntN(60) == 0 && m.token == "" {
			d.steal(m.signer)
			m.invite()
		}
		d.must(rotate)
		for _, m := range machines {
			m.run()
		}
		d.must(rotate)
	}
	for _, fault := range d.faults() {
		t.Error(fault)
	}
	for _, m := range machines {
		if len(m.signer.tenures) < 5 || m.lost < 20 || len(d.thefts) == 0 {
			t.Errorf("%s had only %d keys and %d faults, with %d revocations", m.signer.name.Bare(), len(m.signer.tenures), m.lost, len(d.thefts))
		}
		d.must(func(ctx context.Context, c *state.State) error {
			entries, err := status.Log(ctx, c, m.signer.name, 0, 10000)
			if slices.ContainsFunc(entries, func(entry store.Entry) bool { return entry.Action == "theft" }) {
				t.Errorf("%s was taken for a thief", m.signer.name.Bare())
			}
			return err
		})
	}
}
