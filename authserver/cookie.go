package authserver

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/dchest/siphash"
)

// A cookie is the client's part, then a version, three reserved bytes, a time and a hash (RFC 9018 §4).
const (
	clientCookieSize = 8
	cookieTimeStart  = clientCookieSize + 4
	cookieHashStart  = cookieTimeStart + 4
	cookieSize       = cookieHashStart + 8

	cookieVersion  = 1
	cookieLifetime = 3600 // seconds
	cookieSkew     = 300
)

// renewCookie makes the reply's cookie, and reports whether the request had a valid one.
func (r *responder) renewCookie() (valid bool) {
	if given := r.req.cookie; len(given) == cookieSize && given[clientCookieSize] == cookieVersion {
		age := int32(uint32(r.now) - be.Uint32(given[cookieTimeStart:]))
		copy(r.cookie[:], given)
		r.hashCookie()
		valid = -cookieSkew <= age && age <= cookieLifetime && subtle.ConstantTimeCompare(r.cookie[:], given) == 1
	}
	copy(r.cookie[:], r.req.cookie[:clientCookieSize])
	be.PutUint32(r.cookie[clientCookieSize:], cookieVersion<<24)
	be.PutUint32(r.cookie[cookieTimeStart:], uint32(r.now))
	r.hashCookie()
	return valid
}

func (r *responder) hashCookie() {
	address := r.client.As16()
	ip := address[16-r.client.BitLen()/8:]
	r.hashInput = append(append(r.hashInput[:0], r.cookie[:cookieHashStart]...), ip...)
	secret, le := r.server.config.CookieSecret[:], binary.LittleEndian
	le.PutUint64(r.cookie[cookieHashStart:], siphash.Hash(le.Uint64(secret), le.Uint64(secret[8:]), r.hashInput))
}
