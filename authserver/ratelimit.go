package authserver

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
)

// RateLimit limits UDP replies, so that forged queries cannot turn the server
// on a victim. The zero value gives the defaults. Requests with a valid server
// cookie or TSIG signature are never limited.
type RateLimit struct {
	// PerSecond is how many like replies one network (a /24 or a /56) gets each
	// second. The default is 200; a negative value turns limiting off.
	PerSecond int
	// Slip makes every Slip'th reply over the limit an empty, truncated one, which
	// sends a real client to TCP. The default is 2; a negative value drops them all.
	Slip int
	// Exempt lists networks that are never limited. Nil means loopback.
	Exempt []netip.Prefix
}

type verdict int

const (
	send verdict = iota
	slip
	drop
)

const limiterBuckets = 1 << 16

// limiter counts replies in a table of fixed size, so no flood can grow it.
type limiter struct {
	RateLimit
	seed    maphash.Seed
	buckets [limiterBuckets]atomic.Uint64 // each: a second, and a count within it
}

func (l *limiter) exempts(client netip.Addr) bool {
	if l.Exempt == nil {
		return client.IsLoopback()
	}
	for _, network := range l.Exempt {
		if network.Contains(client.WithZone("")) {
			return true
		}
	}
	return false
}

// judge counts one reply. The subject is an existing name: the closest one for a
// miss, a wildcard or a referral, so that random names share a count.
func (l *limiter) judge(client netip.Addr, subject []byte, rcode int, now int64) verdict {
	if l.PerSecond < 0 || l.exempts(client) {
		return send
	}
	address, networkSize := client.As16(), 7
	if client.Is4() {
		networkSize = 15
	}
	clear(address[networkSize:])
	second := uint32(now)
	// With the second in the hash, two flows that share a bucket soon part.
	var buffer [16 + 4 + 1 + maxName]byte
	flow := append(append(be.AppendUint32(append(buffer[:0], address[:]...), second), byte(rcode)), subject...)
	bucket := &l.buckets[maphash.Bytes(l.seed, flow)%limiterBuckets]

	state := bucket.Add(1)
	if uint32(state>>32) != second {
		state = uint64(second)<<32 | 1
		bucket.Store(state) // a race here loses a count or two, which does no harm
	}
	switch excess := int(uint32(state)) - l.PerSecond; {
	case excess <= 0:
		return send
	case l.Slip > 0 && excess%l.Slip == 0:
		return slip
	}
	return drop
}
