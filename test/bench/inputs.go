//go:build linux

package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
)

const (
	origin = "example.com"
	apex   = "$ORIGIN example.com.\n$TTL 300\n@ SOA ns1.example.net. hostmaster 1 1h 10m 1w 60\n@ NS ns1.example.net.\n@ NS ns2.example.net.\n"
)

func agent(i int) string { return fmt.Sprintf("agent-%07d._saip.%s", i, origin) }

func keyOf(i int) string {
	seed := sha256.Sum256([]byte(agent(i)))
	return base64.RawURLEncoding.EncodeToString(ed25519.NewKeyFromSeed(seed[:])[ed25519.SeedSize:])
}

func (b *bench) write(name, text string) {
	b.check(errors.Join(os.MkdirAll(filepath.Dir(b.path(name)), 0o700), os.WriteFile(b.path(name), []byte(text), 0o600)))
}

// makeFleet writes name.zone and name.csv, which hold the same agents with real Ed25519 keys.
func (b *bench) makeFleet(name string, agents int) {
	if _, err := os.Stat(b.path(name + ".csv")); err == nil {
		return
	}
	keys := make([]string, agents)
	var workers sync.WaitGroup
	for worker := range runtime.NumCPU() {
		workers.Go(func() {
			for i := worker; i < agents; i += runtime.NumCPU() {
				keys[i] = keyOf(i)
			}
		})
	}
	workers.Wait()
	zone, roster := bytes.NewBufferString(apex), bytes.NewBufferString("name,public_key\n")
	for i, key := range keys {
		fmt.Fprintf(zone, "agent-%07d._saip TXT \"v=saip1; pk=%s\"\n", i, key)
		fmt.Fprintf(roster, "agent-%07d,%s\n", i, key)
	}
	b.write(name+".zone", zone.String())
	b.write(name+".csv", roster.String())
}

// addTags copies a fleet's zone with more tags in each record.
func (b *bench) addTags(from, to, tags string) {
	text, err := os.ReadFile(b.path(from))
	b.check(err)
	b.write(to, strings.ReplaceAll(string(text), "\"\n", "; "+tags+"\"\n"))
}

// makeOrdinary writes a zone of hosts, with the types of record that most zones have.
func (b *bench) makeOrdinary(file string, records int) {
	zone := bytes.NewBufferString(apex)
	for i := range records / 5 {
		fmt.Fprintf(zone, "host%d A 10.%d.%d.%d\n", i, i>>16&255, i>>8&255, i&255)
		fmt.Fprintf(zone, "host%d AAAA 2001:db8::%x:%x\n", i, i>>16, i&0xffff)
		fmt.Fprintf(zone, "mail%d MX 10 host%[1]d\nwww%[1]d CNAME host%[1]d\nnote%[1]d TXT \"rack %[2]d, shelf %[3]d\"\n", i, i/40, i%40)
	}
	b.write(file, zone.String())
}

// prepare makes the inputs, and a signed file whose keys BIND has too.
func (b *bench) prepare() {
	b.makeFleet("fleet", b.agents)
	var queries strings.Builder
	random := rand.New(rand.NewPCG(1, 1))
	for range 2 * b.agents {
		if random.IntN(10) == 0 {
			fmt.Fprintf(&queries, "none-%x._saip.%s TXT\n", random.Uint64(), origin)
		} else {
			fmt.Fprintln(&queries, agent(random.IntN(b.agents)), "TXT")
		}
	}
	b.write("queries", queries.String())
	for _, flags := range [][]string{{"-f", "KSK"}, nil} {
		key := b.exec("", append(append([]string{"dnssec-keygen", "-q", "-a", "ECDSAP256SHA256"}, flags...), origin)...).output
		b.bindKeys = append(b.bindKeys, strings.TrimSpace(key))
	}
	b.exec("", "./keyzone", "zone", "sign", "fleet.zone", "--out", "fleet.signed", "--state", "offline", "--identity-lifetime", "14d", "--import", strings.Join(b.bindKeys, ","))
}
