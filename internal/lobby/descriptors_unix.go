//go:build unix

package lobby

import "syscall"

// Descriptors returns how many files and connections the process may have open.
func Descriptors() int {
	limit := syscall.Rlimit{Cur: 1024}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // or else the usual least
	return int(min(limit.Cur, 1<<20))
}
