package reporter

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/mail"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/uasireport"
)

const sendTimeout = 30 * time.Second

// final marks a failure that another try would repeat.
type final struct{ error }

func (a *Aggregates) deliver(ctx context.Context, rua string, report *uasireport.Report) error {
	target, err := url.Parse(rua)
	switch {
	case err == nil && target.Scheme == "https":
		if err := a.checkRecipient(target.Hostname(), report); err != nil {
			return err
		}
		return a.post(ctx, rua, report)
	case err == nil && target.Scheme == "mailto":
		return a.mail(ctx, target.Opaque, report)
	}
	return final{errors.New("rua is not an https or a mailto address")}
}

// checkRecipient keeps a domain from aiming receivers' reports at someone who has not asked for them.
func (a *Aggregates) checkRecipient(host string, report *uasireport.Report) error {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	allowed := func(domain string) bool { return host == domain || strings.HasSuffix(host, "."+domain) }
	if ownerOf(host) != ownerOf(report.Policy.Domain) && !slices.ContainsFunc(a.options.Outside, allowed) {
		return final{errors.New("rua is outside the policy's own domain, and --report-outside does not list it")}
	}
	return nil
}

func (a *Aggregates) post(ctx context.Context, address string, report *uasireport.Report) error {
	const packedAbove = 10_000 // draft §6.1
	body, err := json.Marshal(report)
	if err != nil {
		return final{err}
	}
	header := http.Header{"Content-Type": {"application/json"}}
	if len(body) > packedAbove {
		var packed bytes.Buffer
		writer := gzip.NewWriter(&packed)
		_, _ = writer.Write(body) // it writes to memory
		_ = writer.Close()
		body = packed.Bytes()
		header.Set("Content-Encoding", "gzip")
	}
	response, err := a.client.Post(ctx, address, header, body)
	switch {
	case errors.Is(err, fetch.ErrPrivate):
		return final{fmt.Errorf("%w, and --fetch-private does not list it", err)}
	case err != nil || response.Status/100 == 2:
		return err
	}
	err = fmt.Errorf("the answer was %d: %.100q", response.Status, bytes.TrimSpace(response.Body))
	if response.Status < 500 && response.Status != http.StatusTooManyRequests {
		return final{err}
	}
	return err
}

// mail takes only the address from a mailto URI, and that reaches the command only inside the message.
func (a *Aggregates) mail(ctx context.Context, escaped string, report *uasireport.Report) error {
	text, _ := url.PathUnescape(escaped)
	to, err := mail.ParseAddress(text)
	// Some mail servers route by a % or a ! in the local part, or take a leading | or / for a program or a file.
	if local, _, _ := strings.Cut(text, "@"); err != nil || to.Address != text || strings.ContainsAny(local, "%!|/") || text[0] == '-' {
		return final{errors.New("rua is not one plain mail address")}
	}
	if err := a.checkRecipient(text[strings.LastIndexByte(text, '@')+1:], report); err != nil {
		return err
	}
	if len(a.options.Sendmail) == 0 {
		return final{errors.New("rua is a mail address, and there is no --report-sendmail")}
	}
	message, err := report.Mail(a.options.From, to)
	if err != nil {
		return final{err}
	}
	return command.Run(ctx, command.Spec{Args: a.options.Sendmail, Stdin: message, Timeout: sendTimeout})
}
