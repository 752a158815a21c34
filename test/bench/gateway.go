//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/proof/httpproof"
)

const senders = `zones:
  %[1]s: {nameservers: [ns1.example.net]}
domains:
  %[1]s:
    saip:
      vendor: {key: true, deliver: {dir: vendor}}
      agents: {bot: {deliver: {dir: saip}}}
    uasi:
      policy: {mode: enforce, min_trust: any}
      keys: {hooks: {deliver: {dir: uasi}}}
    apertoid:
      policy: {mode: reject}
      agents: {bot: {url: "https://example.com/bot", deliver: {dir: apertoid}}}
`

// gateway sends all the proxies the same signed requests. The gateway logs each verdict, as it always does.
func (b *bench) gateway() {
	build := b.command("go", "build", "-o", b.path("bareproxy"), "github.com/keyzone/keyzone/test/bench/bareproxy")
	build.Dir = ""
	b.check(build.Run())
	b.write("senders/keyzone.yaml", fmt.Sprintf(senders, origin))
	nameserver := b.startKeyzone("senders")
	defer nameserver.stop()
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, "ok\n")
	}))
	defer backend.Close()
	vendor, _, _ := strings.Cut(origin, ".")

	for _, kind := range []struct {
		name, folder string
		format       httpproof.Format
	}{
		{"UASI", "uasi", ""}, {"UASI by RFC 9421", "uasi", httpproof.FormatRFC9421}, {"ApertoID", "apertoid", ""},
		{"a SAIP vendor", "vendor", ""}, {"a SAIP agent, which has two signatures", "saip", ""},
	} {
		address := loopback(b.freePort())
		ours := b.start(address, slices.Concat(onCore0, []string{"./keyzone", "gateway", "--require", "--listen", address, "--upstream", backend.URL,
			"--resolver", nameserver.address, "--vendor", vendor + "=" + origin})...)
		bare := func(kind string) *daemon {
			address := loopback(b.freePort())
			return b.start(address, slices.Concat(onCore0, []string{"./bareproxy", address, backend.URL, kind})...)
		}
		tuned, stock := bare("tuned"), bare("stock")
		client := &http.Client{Transport: &httpproof.Transport{
			Keys: httpproof.Folder(b.path("senders/" + kind.folder)), SignOptions: httpproof.SignOptions{Format: kind.format},
			Base: &http.Transport{MaxIdleConnsPerHost: clients},
		}}
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			costs := b.requestCosts(client, method, ours, tuned, stock)
			b.report("Gateway CPU for each "+method+" of "+kind.name, "µs", costs[0], figure{"a tuned proxy", costs[1]}, figure{"a stock proxy", costs[2]})
		}
		ours.stop()
		tuned.stop()
		stock.stop()
	}
}

const (
	clients = 8
	// turn is short, since a virtual machine's speed drifts within a second by more than the proxies differ.
	turn = 50 * time.Millisecond
)

// requestCosts loads the proxies in turn, and gives each one's CPU for a request, in microseconds.
func (b *bench) requestCosts(client *http.Client, method string, proxies ...*daemon) []float64 {
	var loads []func() float64
	for _, proxy := range proxies {
		loads = append(loads, b.loader(client, proxy, method))
	}
	costs, answered := make([]float64, len(proxies)), make([]float64, len(proxies))
	for i, proxy := range proxies {
		costs[i] = -b.cpuSeconds(proxy)
	}
	for range time.Duration(b.runs) * b.load / turn {
		for i, load := range loads {
			answered[i] += load()
		}
	}
	for i, proxy := range proxies {
		costs[i] = (costs[i] + b.cpuSeconds(proxy)) / answered[i] * 1e6
	}
	return costs
}

// loader gives a function that sends a proxy requests for one turn, and counts them.
func (b *bench) loader(client *http.Client, proxy *daemon, method string) func() float64 {
	body := map[string]string{http.MethodPost: strings.Repeat("x", 256)}[method]
	send := func() error {
		request, err := http.NewRequest(method, "http://"+proxy.address+"/events", strings.NewReader(body))
		if err != nil {
			return err
		}
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if reply, err := io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s answered %s: %s", proxy.Args, response.Status, reply)
		}
		return nil
	}
	// This waits for the key and the proxy, and warms the cache.
	for deadline := time.Now().Add(time.Minute); b.err == nil; time.Sleep(20 * time.Millisecond) {
		if err := send(); err == nil {
			break
		} else if time.Now().After(deadline) {
			b.check(err)
		}
	}
	return func() float64 {
		ctx, cancel := context.WithTimeout(b.ctx, turn)
		defer cancel()
		var answered atomic.Int64
		var group errgroup.Group
		for range clients {
			group.Go(func() (err error) {
				for ; err == nil && ctx.Err() == nil; answered.Add(1) {
					err = send()
				}
				return err
			})
		}
		b.check(group.Wait())
		return float64(answered.Load())
	}
}
