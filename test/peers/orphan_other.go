//go:build !linux

package peers

import "syscall"

func withParent() *syscall.SysProcAttr { return nil }
