package cloudflare

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/internal/pace"
)

// A user may make 1,200 calls in five minutes, and is locked out for five more after
// an overrun. An address may make 200 in a second, which this bucket never lets through.
var (
	perUser    = budget.Limit{Name: "calls", Size: 1200, Per: 5 * time.Minute}
	perAddress = budget.Limit{Name: "burst", Size: 100, Per: time.Second, Refills: true}
)

// limits counts all tokens together, since nothing tells which of them are one user's.
type limits struct {
	service string
	token   budget.Limit
	gate    *pace.Gate
	// policy is the last that was noted, so that a reply that says nothing new costs no write.
	policy atomic.Value
}

func newLimits(endpoint, token string) *limits {
	sum := sha256.Sum256([]byte(token))
	return &limits{service: "cloudflare " + endpoint, token: budget.Limit{Name: fmt.Sprintf("token %x", sum[:4])}, gate: pace.For(endpoint + " " + token)}
}

func (l *limits) pass(ctx context.Context) error {
	return l.gate.Pass(ctx, l.service, perUser.Take(1), perAddress.Take(1), l.token.Take(1))
}

// heed goes by what a reply says of the user's limit, which may have been raised, and which other programs draw on too.
func (l *limits) heed(ctx context.Context, header http.Header) {
	const longestSpan = 3600
	size, seconds, ok := numbers(header, "Ratelimit-Policy", "q", "w")
	if !ok || size < 2 || seconds < 1 || seconds > longestSpan {
		return
	}
	report := budget.Report{Size: size, Per: time.Duration(seconds) * time.Second, Left: size}
	if left, reset, ok := numbers(header, "Ratelimit", "r", "t"); ok {
		report.Left, report.Reset = left, time.Duration(min(max(reset, 1), seconds))*time.Second
	}
	if policy := [2]int{size, seconds}; l.policy.Swap(policy) != policy || report.Left <= size/2 {
		budget.Heed(ctx, l.service, perUser, l.token, report)
	}
}

// numbers gives two parameters of the limit named "default", from a header such as `"default";q=1200;w=300`.
func numbers(header http.Header, field, first, second string) (a, b int, ok bool) {
	list, _ := httpsfv.UnmarshalList(header.Values(field))
	for _, member := range list {
		if item, isItem := member.(httpsfv.Item); isItem && item.Value == "default" {
			x, _ := item.Params.Get(first)
			y, _ := item.Params.Get(second)
			a, hasFirst := x.(int64)
			b, hasSecond := y.(int64)
			return int(a), int(b), hasFirst && hasSecond
		}
	}
	return 0, 0, false
}
