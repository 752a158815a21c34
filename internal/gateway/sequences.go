package gateway

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/gomodule/redigo/redis"

	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/proof/saip"
)

// sequences is the gateway's saip.Sequences. It counts by the secret, since an agent chooses the middle of its id.
type sequences struct {
	vendors map[string]string
	// files holds the path of each record's secret.
	files  map[string]string
	logger *slog.Logger
	// One of these keeps the sequences.
	disk  *rkdf.Counters
	redis *redisCache

	complained sync.Map
}

func (g *Gateway) newSequences(vendors map[string]string) (_ *sequences, err error) {
	s := &sequences{vendors: vendors, files: map[string]string{}, logger: g.options.Logger, redis: g.redis}
	for _, path := range g.options.Secrets {
		secret, err := rkdf.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("--rkdf: %w", err)
		}
		_, domain, _ := strings.Cut(secret.Record, "._saip.")
		if !slices.Contains(slices.Collect(maps.Values(vendors)), domain) {
			return nil, fmt.Errorf("--rkdf: %s is the secret of %s, and no --vendor has that domain", path, secret.Record)
		} else if s.files[secret.Record] != "" {
			return nil, fmt.Errorf("--rkdf gives %s two secrets", secret.Record)
		}
		s.files[secret.Record] = path
	}
	switch {
	case g.redis != nil:
	case g.options.DataDir == "":
		return nil, errors.New("--rkdf needs --data-dir or --redis, since an agent cannot go on with a gateway that has lost its sequence")
	default:
		s.disk, err = rkdf.OpenCounters(g.options.DataDir)
	}
	return s, err
}

// masterOf reads the file each time, so a secret that is replaced or taken away counts at once.
func (s *sequences) masterOf(id string) []byte {
	vendor, _, _ := strings.Cut(id, ".")
	record := id[strings.LastIndexByte(id, '.')+1:] + "._saip." + s.vendors[vendor]
	path := s.files[record]
	if path == "" {
		return nil
	}
	secret, err := rkdf.ReadFile(path)
	if err == nil && secret.Record != record {
		err = fmt.Errorf("%s is now the secret of %s", path, secret.Record)
	}
	if err == nil {
		s.complained.Delete(path)
		return secret.Master
	}
	if _, before := s.complained.Swap(path, true); !before && !errors.Is(err, fs.ErrNotExist) {
		s.logger.Warn("an RKDF secret cannot be used", "record", record, "error", err)
	}
	return nil
}

// Next implements saip.Sequences.
func (s *sequences) Next(ctx context.Context, id string) (key saip.RollingKey, err error) {
	if key.Master = s.masterOf(id); key.Master != nil {
		key.Sequence, err = s.raise(ctx, key.Master, 0)
	}
	return key, err
}

// Use implements saip.Sequences.
func (s *sequences) Use(ctx context.Context, id string, used uint64) (bool, error) {
	master := s.masterOf(id)
	if master == nil {
		return false, nil
	}
	before, err := s.raise(ctx, master, used+1)
	return before <= used, err
}

// raiseSequence compares in Lua's floating point, which is exact far beyond what a window of 10 can reach.
const raiseSequence = `
local before = redis.call('GET', KEYS[1]) or '0'
if tonumber(ARGV[1]) > tonumber(before) then redis.call('SET', KEYS[1], ARGV[1]) end
return before`

// raise brings a sequence up to a number in one step, and gives what it was.
func (s *sequences) raise(ctx context.Context, master []byte, to uint64) (before uint64, err error) {
	if s.redis != nil {
		err = s.redis.with(ctx, func(ctx context.Context, conn redis.Conn) (err error) {
			before, err = redis.Uint64(redis.DoContext(conn, ctx, "EVAL", raiseSequence, 1, "keyzone:sequence:"+rkdf.SequenceName(master, ""), to))
			return err
		})
		return before, err
	}
	err = s.disk.Advance(ctx, master, "", func(next uint64) uint64 {
		before = next
		return to
	})
	return before, err
}
