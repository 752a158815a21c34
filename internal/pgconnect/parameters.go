package pgconnect

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// parameters are those of a URL that pgx does not know. It would hand them all to the server, which refuses the ones that are meant for libpq.
type parameters map[string]string

func (p parameters) take(name string) string {
	value := p[name]
	delete(p, name)
	return value
}

// applyToClient takes libpq's own parameters, and leaves the server's settings.
func (p parameters) applyToClient(config *pgconn.Config, dialer *net.Dialer, address string) error {
	// These tune what is not used, or what keyzone chooses itself.
	for _, name := range []string{"sslcompression", "gsslib", "gssdelegation", "load_balance_hosts", "client_encoding", "sslkeylogfile"} {
		p.take(name)
	}
	// To go on without one of these would be less safe than was asked for.
	for _, name := range []string{"sslcrl", "sslcrldir", "requirepeer"} {
		if p.take(name) != "" {
			return fmt.Errorf("keyzone cannot make the check that %s asks for", name)
		}
	}
	if p.take("requiressl") == "1" {
		return errors.New("write sslmode=require in place of requiressl")
	}
	if !slices.Contains([]string{"", "disable", "prefer"}, p.take("gssencmode")) {
		return errors.New("keyzone has no GSSAPI encryption, so gssencmode takes disable or prefer; use sslmode")
	}
	p.unpackOptions()
	return cmp.Or(p.keepAlive(dialer), p.useAddresses(config, address), p.boundTLS(config))
}

// unpackOptions turns "-c name=value --name=value" into settings. As on the server, those named by themselves win.
func (p parameters) unpackOptions() {
	const space, backslash = "\x00", "\x01"
	words := strings.Fields(strings.NewReplacer(`\\`, backslash, `\ `, space).Replace(p.take("options")))
	settings := parameters{}
	for _, word := range words {
		if word == "-c" {
			continue
		}
		word = strings.NewReplacer(space, " ", backslash, `\`).Replace(word)
		if rest, long := strings.CutPrefix(word, "--"); long {
			word = rest
		} else {
			word = strings.TrimPrefix(word, "-c")
		}
		name, value, _ := strings.Cut(word, "=")
		settings[strings.ReplaceAll(name, "-", "_")] = value
	}
	for name, value := range settings {
		p[name] = cmp.Or(p[name], value)
	}
}

func (p parameters) keepAlive(dialer *net.Dialer) error {
	numbers := map[string]int{"keepalives": 1}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		if text := p.take(name); text != "" {
			number, err := strconv.ParseUint(text, 10, 31)
			if numbers[name] = int(number); err != nil {
				return fmt.Errorf("%s takes a whole number", name)
			}
		}
	}
	dialer.KeepAlive, dialer.KeepAliveConfig = -1, net.KeepAliveConfig{
		Enable: numbers["keepalives"] != 0, Count: numbers["keepalives_count"],
		Idle: time.Duration(numbers["keepalives_idle"]) * time.Second, Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
	}
	return nil
}

func (p parameters) boundTLS(config *pgconn.Config) error {
	versions := map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	least, knownLeast := versions[strings.ToLower(p.take("ssl_min_protocol_version"))]
	most, knownMost := versions[strings.ToLower(p.take("ssl_max_protocol_version"))]
	if !knownLeast || !knownMost {
		return errors.New("ssl_min_protocol_version and ssl_max_protocol_version take a version such as TLSv1.2")
	}
	for _, target := range targetsOf(config) {
		if target.TLSConfig != nil {
			target.TLSConfig.MinVersion, target.TLSConfig.MaxVersion = least, most
		}
	}
	return nil
}

// targetsOf gives each attempt of a connection, in order. A host can have two: with TLS, and without.
func targetsOf(config *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
}

// hostsOf gives the attempts for each of the URL's hosts.
func hostsOf(config *pgconn.Config) (hosts [][]*pgconn.FallbackConfig) {
	for _, target := range targetsOf(config) {
		if len(hosts) > 0 {
			last := &hosts[len(hosts)-1]
			if first := (*last)[0]; len(*last) == 1 && first.Host == target.Host && first.Port == target.Port && (first.TLSConfig == nil) != (target.TLSConfig == nil) {
				*last = append(*last, target)
				continue
			}
		}
		hosts = append(hosts, []*pgconn.FallbackConfig{target})
	}
	return hosts
}

// useAddresses connects to hostaddr, while each host's name still serves for its certificate and its password.
func (p parameters) useAddresses(config *pgconn.Config, url string) error {
	list := cmp.Or(p.take("hostaddr"), os.Getenv("PGHOSTADDR"))
	if list == "" {
		return nil
	}
	addresses, hosts := strings.Split(list, ","), hostsOf(config)
	// With no host, pgx has chosen a socket, and so no TLS. The addresses then are the hosts.
	if network, _ := pgconn.NetworkAddress(config.Host, config.Port); network == "unix" || len(hosts) == 1 && config.Host == "localhost" && len(addresses) > 1 {
		separator := "?"
		if strings.Contains(url, "?") {
			separator = "&"
		}
		named, err := pgconn.ParseConfig(url + separator + "host=" + list)
		if err != nil {
			return errors.New("hostaddr must have one address for each port")
		}
		config.Host, config.Port, config.TLSConfig, config.Fallbacks, config.Password = named.Host, named.Port, named.TLSConfig, named.Fallbacks, named.Password
		hosts = hostsOf(config)
	}
	if len(addresses) != len(hosts) {
		return fmt.Errorf("hostaddr has %d addresses for %d hosts", len(addresses), len(hosts))
	}
	for i, address := range addresses {
		if _, err := netip.ParseAddr(address); err != nil && address != "" {
			return errors.New("hostaddr takes IP addresses")
		}
		for _, target := range hosts[i] {
			target.Host = cmp.Or(address, target.Host)
		}
	}
	config.Host = hosts[0][0].Host
	return nil
}
