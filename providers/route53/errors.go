package route53

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"
	"github.com/aws/smithy-go"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
)

const writeAction = "ChangeResourceRecordSets"

var errThrottled = fmt.Errorf("%w", providers.ErrTemporary)

// replyTo gives the status and the header of the reply that an error came from, if there was one.
func replyTo(err error) (int, http.Header) {
	if reply, ok := errors.AsType[*awshttp.ResponseError](err); ok && reply.Response != nil && reply.Response.Response != nil {
		return reply.HTTPStatusCode(), reply.Response.Header
	}
	return 0, nil
}

func says(message string, phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(message, phrase) })
}

// wrongClock gives an error if AWS has refused a signature for its time.
func wrongClock(refusal smithy.APIError, header http.Header) error {
	if !says(refusal.ErrorCode(), "RequestExpired", "RequestTimeTooSkewed", "RequestInTheFuture") && !says(refusal.ErrorMessage(), "Signature expired", "Signature not yet current") {
		return nil
	}
	how := "wrong"
	if theirs, err := http.ParseTime(header.Get("Date")); err == nil {
		if ahead := time.Since(theirs).Round(time.Minute); ahead > 0 {
			how = fmt.Sprintf("about %.0f minutes ahead", ahead.Minutes())
		} else if ahead < 0 {
			how = fmt.Sprintf("about %.0f minutes behind", -ahead.Minutes())
		}
	}
	return fmt.Errorf("this machine's clock is %s, so AWS refuses its signatures (%s): set the clock", how, pace.Quote(refusal.ErrorCode()))
}

// explainCredentials words a failure to get credentials, which may have taken a call to another AWS service.
func explainCredentials(err error, action string) error {
	call, called := errors.AsType[*smithy.OperationError](err)
	if !called || call.ServiceID != "STS" {
		return fmt.Errorf("no AWS credentials for route53:%s; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a `profile`: %s", action, pace.Quote(pace.RootCause(err)))
	}
	status, header := replyTo(err)
	refusal, refused := errors.AsType[smithy.APIError](err)
	switch {
	case !refused && strings.Contains(err.Error(), "get identity"):
		return fmt.Errorf("no AWS credentials for sts:%s: %s", call.OperationName, pace.Quote(pace.RootCause(err)))
	case !refused || status >= http.StatusInternalServerError || strings.HasPrefix(refusal.ErrorCode(), "Throttling"):
		return fmt.Errorf("%w: no usable reply from AWS to sts:%s: %s", providers.ErrTemporary, call.OperationName, pace.Quote(pace.RootCause(err)))
	}
	if err := wrongClock(refusal, header); err != nil {
		return err
	}
	return fmt.Errorf("the AWS credentials must be valid, and have the permission sts:%s for a role that trusts them: AWS answers %s", call.OperationName, pace.Quote(refusal.ErrorCode()))
}

func (p *Provider) explain(err error, action string, secrets ...string) error {
	status, header := replyTo(err)
	p.gate.Heed(header)
	refusal, ok := errors.AsType[smithy.APIError](err)
	if !ok {
		return fmt.Errorf("%w: no usable reply from Route 53 to %s: %s", providers.ErrTemporary, action, pace.Quote(pace.RootCause(err), secrets...))
	}
	if err := wrongClock(refusal, header); err != nil {
		return err
	}
	code, message := refusal.ErrorCode(), refusal.ErrorMessage()
	if batch, ok := errors.AsType[*types.InvalidChangeBatch](err); ok && len(batch.Messages) > 0 {
		message = strings.Join(batch.Messages, "; ")
	}
	text := fmt.Sprintf("Route 53 answers %s with HTTP %d, %s", action, status, pace.Quote(code+": "+message, secrets...))
	// The message of a bad signature repeats the request's headers.
	denied := fmt.Errorf("the AWS credentials must be valid, and have the permission route53:%s: Route 53 answers %s", action, pace.Quote(code, secrets...))
	switch {
	case strings.HasPrefix(code, "Throttling"):
		return fmt.Errorf("%w: %s", errThrottled, text)
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || code == "PriorRequestNotComplete":
		return fmt.Errorf("%w: %s", providers.ErrTemporary, text)
	case strings.HasPrefix(code, "ExpiredToken"):
		return fmt.Errorf("the AWS session has expired, so sign in again: Route 53 answers %s", pace.Quote(code))
	case strings.HasPrefix(code, "AccessDenied") && action == writeAction: // a policy can go by name, and one name fails its batch
		return fmt.Errorf("%w: %w", providers.ErrRejected, denied)
	case status == http.StatusForbidden || status == http.StatusUnauthorized || strings.HasPrefix(code, "AccessDenied"):
		return denied
	case code == "InvalidChangeBatch" && says(message, "MAX_RRSETS_BY_ZONE"):
		return fmt.Errorf("%w: %s: the zone's record quota is used up; move the identities to a child zone", providers.ErrRejected, text)
	case code == "InvalidChangeBatch" && says(message, "already exists", "not found", "do not match", "does not match"):
		return fmt.Errorf("%w: %s", providers.ErrConflict, text)
	case code == "NoSuchChange":
		return refusal
	case code == "InvalidChangeBatch":
		return fmt.Errorf("%w: %s", providers.ErrRejected, text)
	}
	return errors.New(text)
}
