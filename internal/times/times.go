// Package times compares times and serials.
package times

import (
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Earlier gives the earlier of two times.
func Earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// EarlierSet is Earlier for times that may be zero, which then do not count.
func EarlierSet(a, b time.Time) time.Time {
	switch {
	case a.IsZero():
		return b
	case b.IsZero():
		return a
	}
	return Earlier(a, b)
}

// Later gives the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// UnixBits bounds a Unix time in a request to the year 6325, so that no sum overflows.
const UnixBits = 37

// Seconds gives a TTL as a length of time.
func Seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }

// LaterSerial gives the later of two SOA serials (RFC 1982).
func LaterSerial(a, b uint32) uint32 {
	if zone.SerialBefore(a, b) {
		return b
	}
	return a
}
