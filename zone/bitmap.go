package zone

import "slices"

// PackTypes gives the type bit maps of an NSEC, NSEC3 or CSYNC record (RFC 4034 §4.1.2).
func PackTypes(types []uint16) []byte {
	return appendTypeBitmaps(nil, slices.Clone(types))
}

// appendTypeBitmaps sorts types in place.
func appendTypeBitmaps(wire []byte, types []uint16) []byte {
	slices.Sort(types)
	header := -1
	for _, rrtype := range types {
		window, octet := byte(rrtype>>8), byte(rrtype)/8
		if header < 0 || wire[header] != window {
			header, wire = len(wire), append(wire, window, 0)
		}
		for ; wire[header+1] <= octet; wire[header+1]++ {
			wire = append(wire, 0)
		}
		wire[len(wire)-1] |= 0x80 >> (rrtype % 8)
	}
	return wire
}

// UnpackTypes reads type bit maps, and reports whether they are well-formed.
func UnpackTypes(wire []byte) ([]uint16, bool) {
	var types []uint16
	for last := -1; len(wire) > 0; {
		if len(wire) < 3 {
			return nil, false
		}
		window, size := int(wire[0]), int(wire[1])
		if window <= last || size == 0 || size > 32 || len(wire) < 2+size || wire[1+size] == 0 {
			return nil, false
		}
		for bit := range 8 * size {
			if wire[2+bit/8]&(0x80>>(bit%8)) != 0 {
				types = append(types, uint16(window<<8|bit))
			}
		}
		last, wire = window, wire[2+size:]
	}
	return types, true
}
