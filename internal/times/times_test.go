package times

import (
	"math"
	"testing"
)

func TestTheLaterSerialMayHaveWrapped(t *testing.T) {
	for _, pair := range [][2]uint32{{1, 2}, {math.MaxUint32, 0}, {math.MaxUint32 - 5, 10}} {
		if LaterSerial(pair[0], pair[1]) != pair[1] || LaterSerial(pair[1], pair[0]) != pair[1] {
			t.Errorf("%d is not later than %d", pair[1], pair[0])
		}
	}
}
