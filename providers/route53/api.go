// Package route53 is the adapter for Amazon Route 53. Each write deletes the
// RRset exactly as it was read and creates the new one, so it fails as a whole
// if another writer came between.
//
// It has been tested against a model of the API, and not yet against the service.
package route53

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/smithy-go/logging"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

// globalRegion serves where none is configured, since Route 53 has no regions.
const globalRegion = "us-east-1"

// Options says how to reach Route 53. The zero value is ready to use.
type Options struct {
	Endpoint string
	// Config stands in for the standard AWS configuration and credential chain.
	Config *aws.Config
	// Profile names one in the shared AWS files, and wins over keys in the environment.
	Profile string
	// RoleARN is a role to assume with those credentials. ExternalID is what its trust policy may ask for.
	RoleARN, ExternalID string
}

// An account may make 50 calls at once and 10 a second, and 1,500 changes at once and 100 a second. Each
// DELETE and each CREATE is a change. A little is left for the account's other users, and for calls that bunch up.
var (
	requests = budget.Limit{Name: "requests", Size: 40, Per: 5 * time.Second, Refills: true}
	changes  = budget.Limit{Name: "changes", Size: 1450, Per: 14500 * time.Millisecond, Refills: true}
)

// Provider implements the libdns interfaces, and providers.Batcher, Settler and Describer.
type Provider struct {
	providers.LibDNS
	client      *sdk.Client
	credentials aws.CredentialsProvider
	gate        *pace.Gate
	// account names the AWS account, as far as the options tell.
	account string
	zoneID  string

	mu    sync.Mutex
	zones map[zone.Name]string
}

// New reads the AWS configuration. Credentials are fetched at the first call.
func New(ctx context.Context, options Options) (*Provider, error) {
	if options.Config == nil {
		loaded, err := config.LoadDefaultConfig(ctx, config.WithDefaultRegion(globalRegion), config.WithSharedConfigProfile(options.Profile))
		if err != nil {
			return nil, fmt.Errorf("reading the AWS configuration: %w", err)
		}
		options.Config = &loaded
	}
	if options.Config.Credentials == nil {
		return nil, errors.New("the AWS configuration has no credentials")
	}
	settings, account := options.Config.Copy(), options.Profile
	if options.RoleARN != "" {
		role, err := arn.Parse(options.RoleARN)
		if err != nil || !strings.HasPrefix(role.Resource, "role/") {
			return nil, fmt.Errorf("role_arn %q is not of the form arn:aws:iam::ACCOUNT:role/NAME", options.RoleARN)
		}
		settings.Credentials, account = assume(settings, options), role.AccountID
	}
	client := sdk.NewFromConfig(settings, func(o *sdk.Options) {
		// The SDK would repeat a write whose reply was lost.
		o.Region, o.Retryer, o.RetryMaxAttempts, o.Logger = cmp.Or(o.Region, globalRegion), aws.NopRetryer{}, 0, logging.Nop{}
		if options.Endpoint != "" {
			o.BaseEndpoint = &options.Endpoint
		}
	})
	account = "route53 " + options.Endpoint + " " + account
	p := &Provider{client: client, credentials: settings.Credentials, gate: pace.For(account), account: account}
	return p.WithZoneID(""), nil
}

func assume(settings aws.Config, options Options) aws.CredentialsProvider {
	client := sts.NewFromConfig(settings, func(o *sts.Options) { o.Region, o.Logger = cmp.Or(o.Region, globalRegion), logging.Nop{} })
	return aws.NewCredentialsCache(stscreds.NewAssumeRoleProvider(client, options.RoleARN, func(o *stscreds.AssumeRoleOptions) {
		if o.RoleSessionName = "keyzone"; options.ExternalID != "" {
			o.ExternalID = &options.ExternalID
		}
	}))
}

// WithZoneID gives a provider with the same credentials that is tied to one
// hosted zone, and so does not search for it. An empty ID ties it to none.
func (p *Provider) WithZoneID(id string) *Provider {
	tied := &Provider{client: p.client, credentials: p.credentials, gate: p.gate, account: p.account, zoneID: bareID(id), zones: map[zone.Name]string{}}
	tied.LibDNS = providers.NewLibDNS(tied)
	return tied
}

func bareID(id string) string { return id[strings.LastIndexByte(id, '/')+1:] }

// once makes one attempt at an action.
func once[In, Out any](ctx context.Context, p *Provider, action string, call func(context.Context, In, ...func(*sdk.Options)) (Out, error), input In, costs ...budget.Cost) (out Out, err error) {
	if err := p.gate.Pass(ctx, p.account, append(costs, requests.Take(1))...); err != nil {
		return out, err
	}
	limited, cancel := context.WithTimeout(ctx, pace.Timeout)
	defer cancel()
	credentials, err := p.credentials.Retrieve(limited)
	if err != nil {
		return out, cmp.Or(context.Cause(ctx), explainCredentials(err, action))
	}
	switch out, err = call(limited, input); {
	case err == nil:
		return out, nil
	case ctx.Err() != nil:
		return out, context.Cause(ctx)
	}
	return out, p.explain(err, action, credentials.AccessKeyID, credentials.SecretAccessKey, credentials.SessionToken)
}

// read repeats an action that changes nothing.
func read[In, Out any](ctx context.Context, p *Provider, action string, call func(context.Context, In, ...func(*sdk.Options)) (Out, error), input In) (Out, error) {
	return pace.Retry(ctx, providers.ErrTemporary, func() (Out, error) { return once(ctx, p, action, call, input) })
}

// Settled implements providers.Settler: it reports whether a change is INSYNC.
func (p *Provider) Settled(ctx context.Context, receipt string) (bool, error) {
	out, err := read(ctx, p, "GetChange", p.client.GetChange, &sdk.GetChangeInput{Id: &receipt})
	if _, forgotten := errors.AsType[*types.NoSuchChange](err); forgotten {
		return true, nil // Route 53 forgets a change only months after it is done
	}
	return err == nil && out.ChangeInfo != nil && out.ChangeInfo.Status == types.ChangeStatusInsync, err
}
