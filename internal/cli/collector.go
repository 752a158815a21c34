package cli

import (
	"os"
	"runtime"
	"runtime/debug"
)

// usualGrowth lets a revocation end before the first collection.
const usualGrowth = 130

// tuneCollector sets how much the heap may grow between collections, unless the operator has.
func tuneCollector(percent int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}

// delayCollector puts the next collection off until the heap has about this size. It is for work that keeps all that it allocates at first.
func delayCollector(size int64) {
	const smallestHeap, longestDelay = 4 << 20, 512 << 20 // the runtime scales the first by the percentage
	if percent := int(100 * min(size, longestDelay) / smallestHeap); percent > usualGrowth {
		tuneCollector(percent)
		runtime.AddCleanup(new(*int), tuneCollector, usualGrowth) // nothing holds the pointer, so this follows that collection
	}
}
