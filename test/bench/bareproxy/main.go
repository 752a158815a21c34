// Bareproxy is what the benchmark compares the gateway with: Go's reverse proxy,
// which also checks one Ed25519 signature for each request with crypto/ed25519.
// It keeps its connections, and logs nothing. When tuned, it also reuses its
// buffers as the gateway does.
//
//	bareproxy ADDRESS UPSTREAM stock|tuned
package main

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"sync/atomic"
)

type buffers chan []byte

func (b buffers) Get() []byte       { return <-b }
func (b buffers) Put(buffer []byte) { b <- buffer }

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: bareproxy ADDRESS UPSTREAM stock|tuned")
	}
	upstream, urlErr := url.Parse(os.Args[2])
	public, private, err := ed25519.GenerateKey(nil)
	if err := errors.Join(urlErr, err); err != nil {
		log.Fatal(err)
	}
	// Real signatures all differ. A processor would learn the branches of one that came again and again.
	var messages, signatures [1024][]byte
	var turn atomic.Uint32
	for i := range messages {
		messages[i] = fmt.Appendf(nil, "%0256d", i)
		signatures[i] = ed25519.Sign(private, messages[i])
	}
	proxy := httputil.NewSingleHostReverseProxy(upstream)
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 512, DisableCompression: true}
	if pool := make(buffers, 16); os.Args[3] == "tuned" {
		for proxy.BufferPool = pool; len(pool) < cap(pool); {
			pool.Put(make([]byte, 32<<10))
		}
	}
	log.Fatal(http.ListenAndServe(os.Args[1], http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if i := turn.Add(1) % uint32(len(messages)); !ed25519.Verify(public, messages[i], signatures[i]) {
			panic("the signature is wrong")
		}
		proxy.ServeHTTP(w, r)
	})))
}
