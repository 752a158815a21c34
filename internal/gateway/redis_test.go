package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/test/peers"
)

func TestGatewaysShareTheirNonces(t *testing.T) {
	redis, upstream := peers.Redis(t, "s3cret"), backend(t, echo)
	_, first := start(t, Options{Upstream: upstream, Redis: "redis://:s3cret@" + redis.Addr})
	_, second := start(t, Options{Upstream: upstream, Redis: "redis://" + redis.Addr + "/0", RedisPassword: "s3cret"})
	for _, s := range signers {
		raw := s.request("POST", "/", "ping")
		var admitted, refused atomic.Int32
		var racers sync.WaitGroup
		for i := range 10 {
			_, reader := open(t, []string{first, second}[i%2], raw)
			racers.Go(func() {
				if got, _ := readReply(reader); strings.HasPrefix(got, "200") {
					admitted.Add(1)
				} else if strings.HasPrefix(got, "403") {
					refused.Add(1)
				}
			})
		}
		if racers.Wait(); admitted.Load() != 1 || refused.Load() != 9 {
			t.Errorf("%s: %d admitted, %d refused", s.record, admitted.Load(), refused.Load())
		}
	}

	_, err := Start(t.Context(), Options{Redis: "redis://:wr0ng@" + redis.Addr, Listen: "127.0.0.1:0", Logger: slog.Default(), Verify: httpproof.Options{Config: proof.Config{Resolver: zone{}}}})
	if err == nil || !strings.Contains(err.Error(), "WRONGPASS") || strings.Contains(err.Error(), "wr0ng") {
		t.Errorf("a wrong password: %v", err)
	}

	redis.Stop()
	want(t, first, signers[2].request("GET", "/", ""), "503")
	want(t, first, request("GET", "/", "", ""), "200")
	redis.Start()
	testenv.Eventually(t, "the gateway to find Redis again", func() error {
		_, reader := open(t, first, signers[2].request("GET", "/", ""))
		if got, _ := readReply(reader); !strings.HasPrefix(got, "200") {
			return errors.New(got)
		}
		return nil
	})
}

func TestAFloodInRedisCostsOnlyItsSender(t *testing.T) {
	cache := must(newRedisCache("redis://"+peers.Redis(t, "p").Addr, "p", 5))
	defer cache.pool.Close()
	add := func(key string, hours int, fresh bool, wantErr error) {
		t.Helper()
		if got, err := cache.Add(t.Context(), key, time.Duration(hours)*time.Hour); got != fresh || !errors.Is(err, wantErr) {
			t.Errorf("%s: %t, %v", key, got, err)
		}
	}
	add("honest.test a", 1, true, nil)
	for i := 1; i <= 20; i++ {
		add(fmt.Sprint("flood.test ", i), i, true, nil)
	}
	add("honest.test a", 1, false, nil)
	add("honest.test b", 1, true, nil)
	add("flood.test 16", 16, false, nil)
	add("flood.test 1", 1, false, proof.ErrReplayCacheFull)
	conn := cache.pool.Get()
	defer conn.Close()
	if held := must(conn.Do("ZCARD", "keyzone:{flood.test}:nonces")); held != int64(5) {
		t.Errorf("%v are held", held)
	}
	for _, key := range []string{"keyzone:{flood.test}:nonces", "keyzone:{flood.test}:floor", "keyzone:{honest.test}:nonces"} {
		if ttl := must(conn.Do("TTL", key)).(int64); ttl <= 0 {
			t.Errorf("%s never ends", key)
		}
	}
}
