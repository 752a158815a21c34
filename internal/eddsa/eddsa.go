// Package eddsa checks Ed25519 public keys and the signatures of requests
// (RFC 8032), through a library that needs about half of crypto/ed25519's time.
// Private keys never come here.
//
// A key of small order, or with a second spelling, verifies nothing.
package eddsa

import (
	"errors"
	"slices"
	"sync"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

// The faults of a key.
var (
	ErrNotOnCurve   = errors.New("the key is not a point on the Ed25519 curve")
	ErrSmallOrder   = errors.New("the key is a point of small order")
	ErrNotCanonical = errors.New("the key is not in its canonical form")
)

// smallOrder holds the points of small order by their first byte, which tells most keys apart from them all.
var smallOrder = sync.OnceValue(func() *[256][]curve.CompressedEdwardsY {
	var byStart [256][]curve.CompressedEdwardsY
	for _, point := range curve.EIGHT_TORSION {
		var encoded curve.CompressedEdwardsY
		encoded.SetEdwardsPoint(point)
		byStart[encoded[0]] = append(byStart[encoded[0]], encoded)
	}
	return &byStart
})

func isSmallOrder(canonical curve.CompressedEdwardsY) bool {
	return slices.Contains(smallOrder()[canonical[0]], canonical)
}

// CheckKey gives a key's fault, if it has one.
func CheckKey(key [ed25519.PublicKeySize]byte) error {
	encoded := curve.CompressedEdwardsY(key)
	var point curve.EdwardsPoint
	_, err := point.SetCompressedY(&encoded)
	switch canonical := encoded.IsCanonicalVartime(); {
	case err != nil:
		return ErrNotOnCurve
	case canonical && isSmallOrder(encoded), !canonical && point.IsSmallOrder():
		return ErrSmallOrder
	case !canonical:
		return ErrNotCanonical
	}
	return nil
}

// rules has crypto/ed25519's equation. The library's default would take some signatures that it refuses.
var rules = &ed25519.Options{Verify: &ed25519.VerifyOptions{CofactorlessVerify: true, AllowSmallOrderR: true}}

// recent holds keys that are ready for use, at 1.5 kB each. One that has been pushed out is only slower.
var recent = cache.NewVerifier(cache.NewLRUCache(1024))

// Verify reports whether a key that is likely to come again has signed message.
func Verify(key, message, signature []byte) bool {
	return recent.VerifyWithOptions(key, message, signature, rules)
}

// Key is a sound key that is ready for use.
type Key struct{ expanded *ed25519.ExpandedPublicKey }

// ParseKey takes the keys that CheckKey does. For a key that is used once, it spares decoding the point twice.
func ParseKey(key []byte) (_ Key, sound bool) {
	expanded, err := ed25519.NewExpandedPublicKey(key)
	if err != nil {
		return Key{}, false
	}
	encoded := expanded.CompressedY()
	return Key{expanded}, encoded.IsCanonicalVartime() && !isSmallOrder(encoded)
}

// Verify reports whether the key has signed message.
func (k Key) Verify(message, signature []byte) bool {
	return ed25519.VerifyExpandedWithOptions(k.expanded, message, signature, rules)
}
