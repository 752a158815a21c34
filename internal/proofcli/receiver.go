package proofcli

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/pflag"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
)

// receiverFlags say where keys come from, for every command that verifies.
type receiverFlags struct {
	resolvers, vendors, privateHosts             []string
	trustResolver, requireDNSSEC, fallback, bots bool
	registries                                   registryFlags
	// reporting is true if reports go out over HTTPS too. outward is the guarded way there, once options has run.
	reporting bool
	outward   fetch.Config
}

func (f *receiverFlags) register(set *pflag.FlagSet) {
	set.StringSliceVar(&f.resolvers, "resolver", nil, "the `ADDRESS` of a resolver or an authoritative server; may repeat (default: the system's)")
	set.BoolVar(&f.trustResolver, "trust-resolver", false, "believe the resolver's DNSSEC validation, though it is not on loopback")
	set.BoolVar(&f.requireDNSSEC, "require-dnssec", false, "turn away a sender whose key did not come in a validated answer")
	set.StringArrayVar(&f.vendors, "vendor", nil, "`NAME=DOMAIN` gives the domain of a SAIP vendor; may repeat")
	set.BoolVar(&f.fallback, "well-known", false, "fetch a UASI key over HTTPS when its name does not exist or DNS fails")
	set.BoolVar(&f.bots, "web-bot-auth", true, "verify Web Bot Auth, which fetches the directory that a request names")
	set.StringSliceVar(&f.privateHosts, "fetch-private", nil, "let Web Bot Auth, --well-known and reports reach this private `NETWORK`; may repeat")
	f.registries.register(set)
}

func (f *receiverFlags) options() (options httpproof.Options, err error) {
	config := proof.ResolverConfig{Servers: f.resolvers}
	if f.trustResolver {
		config.Trusted = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	}
	resolver, err := proof.NewResolver(config)
	if err != nil {
		return options, err
	}
	options.Resolver, options.RequireDNSSEC = resolver, f.requireDNSSEC
	if options.SAIP.Vendors, err = parseVendors(f.vendors); err != nil {
		return options, err
	}
	allowed, err := parseNetworks("--fetch-private", f.privateHosts)
	switch f.outward = (fetch.Config{Allow: allowed, LookupIP: resolver.LookupIP}); {
	case err != nil:
	case f.fallback || f.bots:
		var fetcher *proof.HTTPSFetcher
		if fetcher, err = proof.NewFetcher(proof.FetcherConfig{Allow: allowed, LookupIP: resolver.LookupIP}); f.fallback {
			options.UASI.Fallback = fetcher
		}
		if f.bots {
			options.WebBotAuth.Fetcher = fetcher
		}
	case len(allowed) > 0 && !f.reporting:
		err = errors.New("--fetch-private has no effect without Web Bot Auth or --well-known")
	}
	return options, err
}

func parseVendors(pairs []string) (map[string]string, error) {
	vendors := map[string]string{}
	for _, pair := range pairs {
		vendor, text, _ := strings.Cut(pair, "=")
		domain, err := config.ParseName(text)
		if err != nil || vendor == "" || text == "" {
			return nil, fmt.Errorf("--vendor %q is not NAME=DOMAIN, such as acme=acme.example", pair)
		}
		if other, taken := vendors[vendor]; taken && other != domain.Bare() {
			return nil, fmt.Errorf("--vendor gives %q two domains", vendor)
		}
		vendors[vendor] = domain.Bare()
	}
	return vendors, nil
}

func parseNetworks(flag string, texts []string) (networks []netip.Prefix, _ error) {
	for _, text := range texts {
		text = strings.TrimSpace(text)
		network, err := netip.ParsePrefix(text)
		if address, addressErr := netip.ParseAddr(text); addressErr == nil {
			network, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%s %q is not an IP address or a network, such as 10.0.0.0/8", flag, text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}
