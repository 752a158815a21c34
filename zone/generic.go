package zone

import (
	"encoding/hex"
	"fmt"
	"math"
	"slices"
	"strconv"
)

const genericHint = `write \#, the number of bytes, and the bytes in hex (RFC 3597)`

// appendGeneric reads what follows \#.
func appendGeneric(wire []byte, fields []token) ([]byte, *fault) {
	if len(fields) == 0 {
		return nil, &fault{`no length follows \#`, genericHint}
	}
	size, ok := parseNumber(fields[0].text, math.MaxUint16)
	wire, err := hex.AppendDecode(wire, joinTokens(fields[1:]))
	switch {
	case !ok || err != nil || slices.ContainsFunc(fields, func(field token) bool { return field.quoted }):
		return nil, &fault{`what follows \# is not a length and hex`, genericHint}
	case len(wire) != int(size):
		return nil, &fault{fmt.Sprintf(`\# announces %d bytes, and %d follow`, size, len(wire)), genericHint}
	}
	return wire, nil
}

func appendGenericText(text, rdata []byte) []byte {
	text = strconv.AppendInt(append(text, `\# `...), int64(len(rdata)), 10)
	if len(rdata) > 0 {
		text = hex.AppendEncode(append(text, ' '), rdata)
	}
	return text
}
