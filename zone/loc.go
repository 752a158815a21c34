package zone

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// A LOC record (RFC 1876) counts angles in thousandths of a second from the
// middle of their range, and heights in centimetres from 100 km below the ground.
const (
	locSize      = 16
	locEquator   = 1 << 31
	locDegree    = 3_600_000
	locGround    = 100_000_00
	locMaxExtent = 90_000_000_00
)

func scanLOC(s *scanner) {
	latitude, longitude, height := s.angle(90, "N", "S"), s.angle(180, "E", "W"), s.height()
	s.wire = append(s.wire, 0)
	for _, centimetres := range []uint64{1_00, 10_000_00, 10_00} { // size and precisions, where they are left out
		if s.more() {
			const what = "a size of up to 90000000m"
			text, ok := s.word(what), false
			if centimetres, ok = parseDecimal(bytes.TrimSuffix(text, []byte("m")), 2, locMaxExtent); !ok {
				s.reject(text, what)
			}
		}
		// The record holds one digit and a power of ten.
		var power byte
		for ; centimetres > 9; centimetres /= 10 {
			power++
		}
		s.wire = append(s.wire, byte(centimetres)<<4|power)
	}
	for _, number := range []uint32{latitude, longitude, height} {
		s.wire = binary.BigEndian.AppendUint32(s.wire, number)
	}
}

// angle reads degrees, perhaps minutes and seconds, and a direction.
func (s *scanner) angle(degrees uint64, positive, negative string) uint32 {
	direction := positive + " or " + negative
	atDirection := func() bool {
		return s.more() && (string(s.fields[0].text) == positive || string(s.fields[0].text) == negative)
	}
	angle := s.number(degrees, fmt.Sprint("a number of degrees up to ", degrees)) * locDegree
	if !atDirection() {
		angle += s.number(59, "a number of minutes, or "+direction) * locDegree / 60
	}
	if !atDirection() {
		what := "a number of seconds, or " + direction
		text := s.word(what)
		thousandths, ok := parseDecimal(text, 3, 59_999)
		if angle += thousandths; !ok {
			s.reject(text, what)
		}
	}
	switch text := s.word(direction); {
	case angle > degrees*locDegree:
		s.fail("the LOC record is not valid: an angle is more than %d degrees", degrees)
	case string(text) == negative:
		return uint32(locEquator - angle)
	case string(text) != positive:
		s.reject(text, direction)
	}
	return uint32(locEquator + angle)
}

func (s *scanner) height() uint32 {
	const what = "a height from -100000m to 42849672.95m"
	text := s.word(what)
	digits, below := bytes.CutPrefix(bytes.TrimSuffix(text, []byte("m")), []byte("-"))
	centimetres, ok := parseDecimal(digits, 2, math.MaxUint32-locGround)
	if !ok || below && centimetres > locGround {
		s.reject(text, what)
	}
	if below {
		return uint32(locGround - centimetres)
	}
	return uint32(locGround + centimetres)
}

// parseDecimal reads a number with at most places digits after its point, in units of the last place.
func parseDecimal(text []byte, places int, limit uint64) (uint64, bool) {
	whole, fraction, _ := bytes.Cut(bytes.TrimPrefix(text, []byte("+")), []byte("."))
	if len(fraction) > places || len(whole)+len(fraction) == 0 {
		return 0, false
	}
	return parseNumber(fmt.Appendf(nil, "%s%s%s", whole, fraction, "000"[:places-len(fraction)]), limit)
}

func checkLOC(rdata, _ []byte) error {
	switch {
	case len(rdata) > 0 && rdata[0] != 0:
		return nil // a later version, of unknown form
	case len(rdata) < locSize:
		return errShort
	case len(rdata) > locSize:
		return errLeftOver
	}
	for _, extent := range rdata[1:4] {
		if digit, power := extent>>4, extent&0xf; digit > 9 || power > 9 || digit == 0 && power != 0 {
			return errors.New("a size is not a digit and a power of ten")
		}
	}
	for i, degrees := range []int64{90, 180} {
		if angle := int64(binary.BigEndian.Uint32(rdata[4+4*i:])) - locEquator; max(angle, -angle) > degrees*locDegree {
			return fmt.Errorf("an angle is more than %d degrees", degrees)
		}
	}
	return nil
}
