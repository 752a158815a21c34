package cli

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"
)

func growth() uint64 {
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func TestADelayOfTheCollectorEndsWithItsFirstRun(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(77))
	t.Setenv("GOGC", "77")
	if delayCollector(1 << 30); growth() != 77 {
		t.Fatal("the operator's setting became", growth())
	}
	runtime.GC()
	t.Setenv("GOGC", "")
	if delayCollector(1 << 30); growth() <= usualGrowth {
		t.Fatal("no delay:", growth())
	}
	for deadline := time.Now().Add(time.Minute); growth() != usualGrowth; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatal("the delay lasts:", growth())
		}
	}
}
