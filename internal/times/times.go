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

// Later gives the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Seconds gives a TTL as a length of time.
func Seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }

// LaterSerial gives the later of two SOA serials (RFC 1982).
func LaterSerial(a, b uint32) uint32 {
	if zone.SerialBefore(a, b) {
		return b
	}
	return a
}
