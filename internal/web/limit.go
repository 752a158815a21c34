package web

import (
	"net/http"
	"net/netip"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

const (
	// An address may present this many bad tokens a second, after a burst.
	badTokenRate, badTokenBurst = 1, 20
	// maxClients bounds a limiter's memory. The client that has been quiet the longest is forgotten.
	maxClients = 16384
)

// limiter gives each client its own rate.
type limiter struct {
	perSecond rate.Limit
	burst     int

	mu      sync.Mutex
	clients *simplelru.LRU[string, *rate.Limiter]
}

func newLimiter(perSecond float64, burst int) *limiter {
	clients, _ := simplelru.NewLRU[string, *rate.Limiter](maxClients, nil) // it fails only for a size below 1
	return &limiter{perSecond: rate.Limit(perSecond), burst: burst, clients: clients}
}

func (l *limiter) allow(client string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket, known := l.clients.Get(client)
	if !known {
		bucket = rate.NewLimiter(l.perSecond, l.burst)
		l.clients.Add(client, bucket)
	}
	return bucket.Allow()
}

// clientOf gives a request's address. For IPv6 that is its /64, which one host often has to itself.
func clientOf(r *http.Request) string {
	address, _ := netip.ParseAddrPort(r.RemoteAddr)
	if ip := address.Addr().Unmap(); !ip.Is6() {
		return ip.String()
	}
	network, _ := address.Addr().Prefix(64)
	return network.String()
}
