package publish

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
)

// host is a zone's provider, opened for one piece of work.
type host struct {
	*providers.Engine
	adapter providers.Provider
}

// Accounts opens the providers of one run. It makes no call to them.
type Accounts interface {
	Open(ctx context.Context, z *store.Zone, settings config.Settings, unseal func(string) ([]byte, error)) (providers.Provider, error)
}

func (s *Session) openHost(ctx context.Context, z *store.Zone, settings config.Settings) (*host, error) {
	adapter, err := s.accounts.Open(ctx, z, settings, func(name string) (secret []byte, err error) {
		err = s.state.Read(ctx, func(ch *change.Change) error {
			secret, err = ch.Unseal(name)
			return err
		})
		return secret, err
	})
	if err != nil {
		return nil, err
	}
	h := &host{providers.New(adapter, z.Name()), adapter}
	h.Rounding = s.roundingFor(z)
	return h, nil
}

// host opens a stored zone's provider.
func (s *Session) host(ctx context.Context, z *store.Zone) (*host, error) {
	settings, err := s.state.Settings(ctx)
	if err != nil {
		return nil, err
	}
	return s.openHost(ctx, z, settings)
}

var errTooSlow = errors.New("did not take the change")

// limit keeps a provider that does not answer from holding the kill switch past its wait. A reload has its own limit.
func (s *Session) limit(ctx context.Context, z *store.Zone) (context.Context, context.CancelFunc) {
	const least = 5 * time.Second
	if !s.options.Urgent || z.Config.Provider.Type == config.ZoneFile {
		return ctx, func() {}
	}
	cause := fmt.Errorf("%s %w within %v", z.Config.Provider.Type, errTooSlow, max(s.options.Wait, least))
	return context.WithTimeoutCause(ctx, max(time.Until(s.deadline), least), cause)
}
