// Package lazy puts work off until it is needed. Compiling every expression at
// start-up would take a good part of the time that a whole revocation does.
package lazy

import (
	"regexp"
	"sync"
)

// Regexp gives a function that compiles expression on its first call.
func Regexp(expression string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(expression) })
}
