package proofcli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/registry"
)

// registryFlags list the registries that a verifier trusts.
type registryFlags struct {
	urls, keys []string
	// domains holds each registry's, by its place in urls.
	domains    map[int][]string
	failClosed bool
	maxAge     console.DurationFlag
}

func (f *registryFlags) register(set *pflag.FlagSet) {
	f.domains, f.maxAge = map[int][]string{}, console.DurationFlag(registry.DefaultMaxAge)
	set.StringArrayVar(&f.urls, "registry", nil, "follow the revocation log at `URL`; may repeat")
	set.StringArrayVar(&f.keys, "registry-key", nil, "that log's `KEY`, or a file with it; one for each --registry")
	set.Func("registry-domain", "trust the --registry before it only for this `DOMAIN` and its subdomains; may repeat", func(list string) error {
		for text := range strings.SplitSeq(list, ",") {
			domain, err := config.ParseName(strings.TrimSpace(text))
			if err != nil || strings.TrimSpace(text) == "" {
				return errors.New("it is not a domain")
			}
			last := max(len(f.urls)-1, 0)
			f.domains[last] = append(f.domains[last], domain.Bare())
		}
		return nil
	})
	set.BoolVar(&f.failClosed, "registry-fail-closed", false, "defer a registry's senders while its log is away or frozen, or has raised an alarm")
	set.Var(&f.maxAge, "registry-max-age", "a log counts as frozen once its checkpoint is this old")
}

func (f *registryFlags) configs() (configs []registry.Config, _ error) {
	switch {
	case len(f.urls) != len(f.keys):
		return nil, errors.New("each --registry needs one --registry-key; `keyzone registry key` prints it at the registry")
	case len(f.urls) == 0 && (len(f.domains) > 0 || f.failClosed):
		return nil, errors.New("--registry-domain and --registry-fail-closed have no effect without --registry")
	case f.maxAge == 0:
		return nil, errors.New("--registry-max-age is 0")
	}
	names := map[string]bool{}
	for i, key := range f.keys {
		if _, err := os.Stat(key); err == nil {
			text, err := textfile.ReadFile(key, 4096)
			if err != nil {
				return nil, fmt.Errorf("--registry-key: %w", err)
			}
			key = string(text)
		}
		name, _, _ := strings.Cut(strings.TrimSpace(key), "+")
		if names[name] {
			return nil, fmt.Errorf("the registry %.80q is listed twice", name)
		}
		names[name] = true
		configs = append(configs, registry.Config{URL: f.urls[i], Key: key, Domains: f.domains[i], FailClosed: f.failClosed, MaxAge: time.Duration(f.maxAge)})
	}
	return configs, nil
}

// readOnce gives a verifier each log as it is now. It warns of one that cannot be read.
func (f *registryFlags) readOnce(ctx context.Context, c *console.Console, options *httpproof.Options) error {
	configs, err := f.configs()
	if err != nil || len(configs) == 0 {
		return err
	}
	var list registry.List
	for _, config := range configs {
		config.Logger = slog.New(slog.DiscardHandler)
		follower, err := registry.NewFollower(config)
		if err != nil {
			return err
		}
		if err := follower.Sync(ctx); err != nil {
			c.Remark("warning: the revocation log of %s cannot be relied on: %v", follower.Status().Name, err)
		}
		list = append(list, follower)
	}
	options.Revocations, options.SAIP.Registry = list, list
	return nil
}
