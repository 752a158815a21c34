package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/keyzone/keyzone/proof"
)

// addNonce does for each domain what proof.FailFair does, by Redis's clock. The
// set holds the nonces by their ends, and the floor is the latest end that was
// dropped early. It gives 1 for a fresh nonce, 0 for a replay, and -1 if it cannot tell.
const addNonce = `
local set, floor, nonce, ttl, limit = KEYS[1], KEYS[2], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', set, '-inf', now)
if redis.call('ZSCORE', set, nonce) then return 0 end
local forgotten = tonumber(redis.call('GET', floor)) or 0
if now + ttl <= forgotten + ARGV[4] then return -1 end
if redis.call('ZCARD', set) >= limit then
	local ending = math.max(forgotten, redis.call('ZPOPMIN', set)[2])
	redis.call('SET', floor, ending, 'PX', ending - now)
end
redis.call('ZADD', set, now + ttl, nonce)
if redis.call('PTTL', set) < ttl then redis.call('PEXPIRE', set, ttl) end
return 1`

const (
	redisTimeout = 2 * time.Second
	// redisJitter is how far the ends of a signature and of its replay may differ, between gateways too.
	redisJitter = 5 * time.Second
)

// redisCache is a proof.ReplayCache that gateways share.
type redisCache struct {
	host      string
	pool      *redis.Pool
	script    *redis.Script
	perDomain int
}

func newRedisCache(address, password string, perDomain int) (*redisCache, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Scheme != "redis" && parsed.Scheme != "rediss" || parsed.Hostname() == "" {
		return nil, errors.New("--redis is not a URL such as redis://127.0.0.1:6379/0, or rediss:// for TLS") // it may hold a password
	}
	if password != "" {
		parsed.User = url.UserPassword(parsed.User.Username(), password)
	}
	return &redisCache{host: parsed.Host, script: redis.NewScript(2, addNonce), perDomain: perDomain, pool: &redis.Pool{
		MaxIdle: 64, MaxActive: 64, Wait: true, IdleTimeout: time.Minute,
		DialContext: func(ctx context.Context) (redis.Conn, error) {
			return redis.DialURLContext(ctx, parsed.String(), redis.DialReadTimeout(redisTimeout), redis.DialWriteTimeout(redisTimeout))
		},
		// A script cannot be tried again, since it would find its own nonce.
		TestOnBorrowContext: func(ctx context.Context, conn redis.Conn, lastUsed time.Time) (err error) {
			if time.Since(lastUsed) > time.Second {
				_, err = redis.DoContext(conn, ctx, "PING")
			}
			return err
		},
	}}, nil
}

func (c *redisCache) with(ctx context.Context, do func(context.Context, redis.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	conn, err := c.pool.GetContext(ctx)
	if err == nil {
		defer conn.Close()
		err = do(ctx, conn)
	}
	if err != nil {
		return fmt.Errorf("asking Redis at %s: %w", c.host, err)
	}
	return nil
}

// ping also shows that scripts are allowed.
func (c *redisCache) ping(ctx context.Context) error {
	return c.with(ctx, func(_ context.Context, conn redis.Conn) error { return c.script.Load(conn) })
}

// Add implements proof.ReplayCache.
func (c *redisCache) Add(ctx context.Context, key string, ttl time.Duration) (bool, error) {
	domain, _, _ := strings.Cut(key, " ")
	sum, prefix, reply := sha256.Sum256([]byte(key)), "keyzone:{"+domain+"}:", 0
	err := c.with(ctx, func(ctx context.Context, conn redis.Conn) (err error) {
		reply, err = redis.Int(c.script.DoContext(ctx, conn, prefix+"nonces", prefix+"floor", sum[:16], ttl.Milliseconds(), c.perDomain, redisJitter.Milliseconds()))
		return err
	})
	if err == nil && reply < 0 {
		err = proof.ErrReplayCacheFull
	}
	return reply == 1, err
}
