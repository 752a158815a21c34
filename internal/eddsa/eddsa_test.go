package eddsa

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha512"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"filippo.io/edwards25519"
	"github.com/oasisprotocol/curve25519-voi/curve"
)

// agree fails unless both ways to verify say what crypto/ed25519 does, which it gives.
func agree(t *testing.T, key, message, signature []byte) bool {
	t.Helper()
	want := CheckKey([32]byte(key)) == nil && ed25519.Verify(key, message, signature)
	parsed, sound := ParseKey(key)
	if Verify(key, message, signature) != want || (sound && parsed.Verify(message, signature)) != want {
		t.Fatalf("key %x, message %x, signature %x: want %t", key, message, signature, want)
	}
	return want
}

func TestNoChangedBitVerifies(t *testing.T) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key, message := []byte(private[32:]), []byte("GET /")
	signature := ed25519.Sign(private, message)
	for _, part := range [][]byte{key, message, signature} {
		for bit := range 8 * len(part) {
			if part[bit/8] ^= 1 << (bit % 8); agree(t, key, message, signature) {
				t.Errorf("%x verifies", part)
			}
			part[bit/8] ^= 1 << (bit % 8)
		}
	}
	if !agree(t, key, message, signature) || agree(t, key, message, signature[1:]) || agree(t, key, message, nil) || Verify(key[1:], message, signature) || Verify(nil, message, signature) {
		t.Error("the whole signature fails, or a part of one passes")
	}
}

func smallPoints() (all []*edwards25519.Point) {
	for _, point := range curve.EIGHT_TORSION {
		encoded, _ := point.MarshalBinary()
		decoded, _ := new(edwards25519.Point).SetBytes(encoded)
		all = append(all, decoded)
	}
	return all
}

// A signer can add points of small order to its key and to R. Libraries differ on what then verifies.
func TestOddSignaturesFareAsInTheStandardLibrary(t *testing.T) {
	scalar := func(parts ...[]byte) *edwards25519.Scalar {
		sum := sha512.Sum512(slices.Concat(parts...))
		s, _ := edwards25519.NewScalar().SetUniformBytes(sum[:])
		return s
	}
	plus := func(s *edwards25519.Scalar, small *edwards25519.Point) []byte {
		point := new(edwards25519.Point).ScalarBaseMult(s)
		return point.Add(point, small).Bytes()
	}
	zero, message, seen := edwards25519.NewScalar(), []byte("GET /"), map[bool]int{}
	for _, secret := range []*edwards25519.Scalar{scalar([]byte("key")), zero} {
		for _, nonce := range []*edwards25519.Scalar{scalar([]byte("nonce")), zero} {
			for _, inKey := range smallPoints() {
				for _, inR := range smallPoints() {
					key, r := plus(secret, inKey), plus(nonce, inR)
					s := edwards25519.NewScalar().MultiplyAdd(scalar(r, key, message), secret, nonce)
					seen[agree(t, key, message, slices.Concat(r, s.Bytes()))]++
				}
			}
		}
	}
	if seen[true] < 3 || seen[false] == 0 {
		t.Errorf("the cases do not reach both answers: %v", seen)
	}
}

func TestKeysAreJudgedAsAnotherLibraryWould(t *testing.T) {
	var keys [][]byte
	random := rand.NewChaCha8([32]byte{})
	for first := range 256 {
		key := make([]byte, 32)
		_, _ = random.Read(key)
		// Only a y from 2^255-19 up has a second spelling.
		keys = append(keys, key, slices.Concat([]byte{byte(first)}, bytes.Repeat([]byte{0xff}, 31)))
	}
	for _, point := range smallPoints() {
		keys = append(keys, point.Bytes())
	}
	seen := map[error]bool{}
	for _, key := range keys {
		for range 2 {
			key[31] ^= 0x80
			var want error
			switch point, err := new(edwards25519.Point).SetBytes(key); {
			case err != nil:
				want = ErrNotOnCurve
			case new(edwards25519.Point).MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1:
				want = ErrSmallOrder
			case !bytes.Equal(point.Bytes(), key):
				want = ErrNotCanonical
			}
			seen[want] = true
			if _, sound := ParseKey(key); !errors.Is(CheckKey([32]byte(key)), want) || sound != (want == nil) {
				t.Errorf("%x: got %v and %t, want %v", key, CheckKey([32]byte(key)), sound, want)
			}
		}
	}
	if len(seen) != 4 {
		t.Errorf("the keys reach only %v", seen)
	}
}
