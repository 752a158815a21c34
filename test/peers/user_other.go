//go:build !unix

package peers

import "os/exec"

// runAs is never needed where there is no root.
func runAs(*exec.Cmd, int, int) {}
