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
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"

	"github.com/keyzone/keyzone/providers"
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
}

// Provider implements the libdns interfaces, and providers.Batcher, Settler and Describer.
type Provider struct {
	providers.LibDNS
	client      *sdk.Client
	credentials aws.CredentialsProvider
	gate        *pace.Gate
	zoneID      string

	mu    sync.Mutex
	zones map[zone.Name]string
}

// New reads the AWS configuration. Credentials are fetched at the first call.
func New(ctx context.Context, options Options) (*Provider, error) {
	if options.Config == nil {
		loaded, err := config.LoadDefaultConfig(ctx, config.WithDefaultRegion(globalRegion))
		if err != nil {
			return nil, fmt.Errorf("reading the AWS configuration: %w", err)
		}
		options.Config = &loaded
	}
	if options.Config.Credentials == nil {
		return nil, errors.New("the AWS configuration has no credentials")
	}
	client := sdk.NewFromConfig(*options.Config, func(o *sdk.Options) {
		// The SDK would repeat a write whose reply was lost.
		o.Region, o.Retryer, o.RetryMaxAttempts, o.Logger = cmp.Or(o.Region, globalRegion), aws.NopRetryer{}, 0, logging.Nop{}
		if options.Endpoint != "" {
			o.BaseEndpoint = &options.Endpoint
		}
	})
	// An account may make 50 calls at once and 10 a second; some are left for its other users.
	p := &Provider{client: client, credentials: options.Config.Credentials, gate: pace.For("route53 "+options.Endpoint, 8, 40)}
	return p.WithZoneID(""), nil
}

// WithZoneID gives a provider with the same credentials that is tied to one
// hosted zone, and so does not search for it. An empty ID ties it to none.
func (p *Provider) WithZoneID(id string) *Provider {
	tied := &Provider{client: p.client, credentials: p.credentials, gate: p.gate, zoneID: bareID(id), zones: map[zone.Name]string{}}
	tied.LibDNS = providers.NewLibDNS(tied)
	return tied
}

func bareID(id string) string { return id[strings.LastIndexByte(id, '/')+1:] }

// once makes one attempt at an action.
func once[In, Out any](ctx context.Context, p *Provider, action string, call func(context.Context, In, ...func(*sdk.Options)) (Out, error), input In) (out Out, err error) {
	if err := p.gate.Pass(ctx); err != nil {
		return out, err
	}
	limited, cancel := context.WithTimeout(ctx, pace.Timeout)
	defer cancel()
	credentials, err := p.credentials.Retrieve(limited)
	if err != nil {
		return out, fmt.Errorf("no AWS credentials for route53:%s; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE: %s", action, pace.Quote(pace.RootCause(err)))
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

func (p *Provider) explain(err error, action string, secrets ...string) error {
	status := 0
	if reply, ok := errors.AsType[*awshttp.ResponseError](err); ok && reply.Response != nil && reply.Response.Response != nil {
		status = reply.HTTPStatusCode()
		p.gate.Heed(reply.Response.Header)
	}
	refusal, ok := errors.AsType[smithy.APIError](err)
	if !ok {
		return fmt.Errorf("%w: no usable reply from Route 53 to %s: %s", providers.ErrTemporary, action, pace.Quote(pace.RootCause(err), secrets...))
	}
	code, message := refusal.ErrorCode(), refusal.ErrorMessage()
	if batch, ok := errors.AsType[*types.InvalidChangeBatch](err); ok && len(batch.Messages) > 0 {
		message = strings.Join(batch.Messages, "; ")
	}
	says := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(message, phrase) })
	}
	text := fmt.Sprintf("Route 53 answers %s with HTTP %d, %s", action, status, pace.Quote(code+": "+message, secrets...))
	switch {
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || strings.HasPrefix(code, "Throttling") || code == "PriorRequestNotComplete":
		return fmt.Errorf("%w: %s", providers.ErrTemporary, text)
	case status == http.StatusForbidden || status == http.StatusUnauthorized || strings.HasPrefix(code, "AccessDenied"):
		// The message of a bad signature repeats the request's headers.
		return fmt.Errorf("the AWS credentials must be valid, and have the permission route53:%s: Route 53 answers %s", action, pace.Quote(code, secrets...))
	case code == "InvalidChangeBatch" && says("MAX_RRSETS_BY_ZONE"):
		return fmt.Errorf("%w: %s: the zone's record quota is used up; move the identities to a child zone", providers.ErrRejected, text)
	case code == "InvalidChangeBatch" && says("already exists", "not found", "do not match", "does not match"):
		return fmt.Errorf("%w: %s", providers.ErrConflict, text)
	case code == "NoSuchChange":
		return refusal
	case code == "InvalidChangeBatch":
		return fmt.Errorf("%w: %s", providers.ErrRejected, text)
	}
	return errors.New(text)
}

// Settled implements providers.Settler: it reports whether a change is INSYNC.
func (p *Provider) Settled(ctx context.Context, receipt string) (bool, error) {
	out, err := read(ctx, p, "GetChange", p.client.GetChange, &sdk.GetChangeInput{Id: &receipt})
	if _, forgotten := errors.AsType[*types.NoSuchChange](err); forgotten {
		return true, nil // Route 53 forgets a change only months after it is done
	}
	return err == nil && out.ChangeInfo != nil && out.ChangeInfo.Status == types.ChangeStatusInsync, err
}
