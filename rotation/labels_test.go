package rotation_test

import (
	"testing"
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

func TestAReturnToAFixedLabelLetsTheKeyThereDrain(t *testing.T) {
	l := newLife(t, records.ProtocolDKIM, func(*selectors.Spec) {})
	l.Spec.Dated, l.RotateNow = true, true
	l.expect(rotation.MakeKey, 0)
	l.expect(rotation.Deliver, negativeTTL*time.Second+lastSecond)
	l.Spec.Dated, l.RotateNow = false, true
	l.expect(rotation.Retire, 7*day+time.Hour)
	l.expect(rotation.MakeKey, 0)
}
