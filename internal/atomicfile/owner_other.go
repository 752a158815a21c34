//go:build !unix

package atomicfile

// Inherit has nothing to do where a file takes its permissions from its folder.
func Inherit(string) error { return nil }
