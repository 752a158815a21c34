//go:build !unix

package atomicfile

import "os"

// Inherit has nothing to do where a file takes its permissions from its folder.
func Inherit(string) error { return nil }

// Match gives a file the mode of the one that it replaces.
func Match(path string, old os.FileInfo) error { return os.Chmod(path, old.Mode()) }
