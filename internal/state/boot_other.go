//go:build !linux

package state

import "time"

func sinceBoot() (boot string, uptime time.Duration, ok bool) { return "", 0, false }
