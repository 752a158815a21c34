package keystore

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"sync"
	"time"

	"github.com/keyzone/keyzone/records"
)

type madeRSA struct {
	key *rsa.PrivateKey
	err error
}

// abandoned holds, by size, the searches that a caller gave up on. The next one takes them over, so that retries get somewhere.
var abandoned struct {
	sync.Mutex
	searches map[int]chan madeRSA
}

// generateRSA can take seconds, and so it ends as soon as interrupted fails.
func generateRSA(bits int, interrupted func() error) (crypto.Signer, error) {
	abandoned.Lock()
	search := abandoned.searches[bits]
	delete(abandoned.searches, bits)
	abandoned.Unlock()
	if search == nil {
		search = make(chan madeRSA, 1)
		go func() {
			key, err := rsa.GenerateKey(rand.Reader, bits)
			search <- madeRSA{key, err}
		}()
	}
	for {
		select {
		case made := <-search:
			return made.key, made.err
		case <-time.After(20 * time.Millisecond):
		}
		if err := interrupted(); err != nil {
			abandoned.Lock()
			defer abandoned.Unlock()
			if abandoned.searches == nil {
				abandoned.searches = map[int]chan madeRSA{}
			}
			abandoned.searches[bits] = search
			return nil, err
		}
	}
}

// Bits gives the length of an RSA key, and 0 for any other.
func Bits(key records.PublicKey) int {
	public, _ := key.Crypto()
	if public, ok := public.(*rsa.PublicKey); ok {
		return public.N.BitLen()
	}
	return 0
}
