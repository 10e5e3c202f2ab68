//go:build !unix

package lobby

// Descriptors returns how many files and connections the process may have open.
func Descriptors() int { return 1 << 20 }
