package proofcli

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/mail"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/reporter"
	"github.com/keyzone/keyzone/proof/httpproof"
)

// reportingFlags say what a gateway tells senders.
type reportingFlags struct {
	org, from, sendmail, keyDir string
	outside                     []string
	every                       console.DurationFlag
}

func (f *reportingFlags) register(set *pflag.FlagSet) {
	f.every = console.DurationFlag(24 * time.Hour)
	set.StringVar(&f.keyDir, "report-key", "", "sign reports of SAIP violations with the Ed25519 key in the delivery `FOLDER`")
	set.StringVar(&f.org, "uasi-reports", "", "send UASI reports, under your organisation's `NAME`")
	set.StringVar(&f.from, "report-from", "", "the mail `ADDRESS` that UASI reports give as their contact, and come from")
	set.StringVar(&f.sendmail, "report-sendmail", "", "hand a report for a mailto address to `COMMAND`, such as 'sendmail -t -i'")
	set.StringSliceVar(&f.outside, "report-outside", nil, "let this `DOMAIN` get the UASI reports on other domains; may repeat")
	set.Var(&f.every, "report-every", "the time that a UASI report covers")
}

func (f *reportingFlags) key(registries int) (httpproof.KeySource, error) {
	if f.keyDir == "" {
		return nil, nil
	} else if registries == 0 {
		return nil, errors.New("--report-key has no effect without --registry")
	}
	source := httpproof.Folder(f.keyDir)
	key, err := source.Current()
	if err != nil {
		return nil, fmt.Errorf("--report-key: %w", err)
	}
	if key.Signer != nil {
		if _, ok := key.Signer.Public().(ed25519.PublicKey); ok {
			return source, nil
		}
	}
	return nil, fmt.Errorf("--report-key: the key of %s is not Ed25519", key.Record)
}

// aggregates gives nil if no UASI reports are to be sent.
func (f *reportingFlags) aggregates(set *pflag.FlagSet, way fetch.Config) (_ *reporter.AggregateOptions, err error) {
	if f.org == "" {
		for _, name := range []string{"report-from", "report-sendmail", "report-outside", "report-every"} {
			if set.Changed(name) {
				return nil, fmt.Errorf("--%s has no effect without --uasi-reports", name)
			}
		}
		return nil, nil
	}
	options := &reporter.AggregateOptions{Org: f.org, Every: time.Duration(f.every), Fetch: way, Sendmail: strings.Fields(f.sendmail)}
	if options.Every < time.Second || options.Every > 24*time.Hour {
		return nil, errors.New("--report-every must be from 1s to 1d")
	}
	for _, text := range f.outside {
		domain, err := config.ParseName(text)
		if err != nil {
			return nil, fmt.Errorf("--report-outside %q is not a domain", text)
		}
		options.Outside = append(options.Outside, domain.Bare())
	}
	if f.from != "" {
		if options.From, err = mail.ParseAddress(f.from); err != nil {
			return nil, fmt.Errorf("--report-from %q is not a mail address", f.from)
		}
		options.Contact = options.From.Address
	}
	if len(options.Sendmail) == 0 {
		return options, nil
	} else if options.From == nil {
		return nil, errors.New("--report-sendmail needs --report-from")
	} else if _, err := exec.LookPath(options.Sendmail[0]); err != nil {
		return nil, fmt.Errorf("--report-sendmail: %w", err)
	}
	return options, nil
}
