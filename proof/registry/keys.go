package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/records"
)

// A sender chooses the ids that are looked up, so their number is bounded. Only keys that exist take room for long.
const (
	keysCached      = 10_000
	lookupsASecond  = 100
	lookupTimeout   = 2 * time.Second
	longestLifetime = time.Hour // SAIP §10.3
	missLifetime    = time.Second
)

type keyCache struct {
	found, missing *lru.Cache[string, revlog.Answer]
	flights        singleflight.Group
	pace           *rate.Limiter
	timeout        time.Duration
}

func newKeyCache() *keyCache {
	// They fail only for a size below 1.
	found, _ := lru.New[string, revlog.Answer](keysCached)
	missing, _ := lru.New[string, revlog.Answer](keysCached)
	return &keyCache{found: found, missing: missing, pace: rate.NewLimiter(lookupsASecond, 2*lookupsASecond), timeout: lookupTimeout}
}

func isBusy(err error) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Temporary()
}

// find gives no key while the log is in doubt, since then nothing would take a cached answer back.
func (f *Follower) find(ctx context.Context, domain, id string) ([]string, error) {
	known, record := f.known.Load(), "_saip."+domain
	if status := f.Status(); status.Alarm != nil || status.Problem != nil {
		return nil, fmt.Errorf("%s is not asked, since its revocation log cannot be relied on now", status.Name)
	}
	if dot := strings.LastIndexByte(id, '.'); dot >= 0 {
		record = id[dot+1:] + "." + record
	}
	for _, cache := range []*lru.Cache[string, revlog.Answer]{f.keys.found, f.keys.missing} {
		if answer, ok := cache.Get(record); ok && f.config.Now().Before(answer.Expires) && !slices.ContainsFunc(answer.Values, known.revokes) {
			return answer.Values, nil
		}
	}
	flight := f.keys.flights.DoChan(record, func() (any, error) { return f.lookUp(context.WithoutCancel(ctx), domain, id, record) })
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case result := <-flight:
		if result.Err != nil {
			return nil, fmt.Errorf("asking %s: %w", f.key.Name(), result.Err)
		}
		return slices.DeleteFunc(slices.Clone(result.Val.([]string)), f.known.Load().revokes), nil
	}
}

func (k *knowledge) revokes(value string) bool {
	record, _ := records.ParseSAIP(value) // the verifier drops a malformed one
	return k.revoked.has(revlog.FingerprintOf(record.Key))
}

func (f *Follower) lookUp(ctx context.Context, domain, id, record string) ([]string, error) {
	if !f.keys.pace.Allow() {
		return nil, fmt.Errorf("over %d keys a second are being looked up", lookupsASecond)
	}
	signed, err := f.send(ctx, call{path: revlog.KeyPath + url.PathEscape(id), query: url.Values{"domain": {domain}}, limit: revlog.MaxNote, timeout: f.keys.timeout})
	now := f.config.Now()
	if refusal, ok := errors.AsType[*Refusal](err); ok && refusal.Status == http.StatusNotFound {
		f.keys.found.Remove(record)
		f.keys.missing.Add(record, revlog.Answer{Expires: now.Add(missLifetime)})
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	answer, err := revlog.OpenAnswer(signed, f.key)
	switch {
	case err != nil:
		return nil, err
	case answer.Record != record:
		return nil, errors.New("the answer is for another record")
	case !now.Before(answer.Expires):
		return nil, errors.New("the answer has expired")
	}
	if latest := now.Add(longestLifetime); answer.Expires.After(latest) {
		answer.Expires = latest
	}
	f.keys.found.Add(record, answer)
	return answer.Values, nil
}
