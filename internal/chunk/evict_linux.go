package chunk

import (
	"os"

	"golang.org/x/sys/unix"
)

// evict takes out of the page cache every page that the range touches.
func evict(f *os.File, start, end int64) {
	page := int64(os.Getpagesize())
	if raw, err := f.SyscallConn(); err == nil {
		// Advice that is not taken harms no data.
		_ = raw.Control(func(fd uintptr) { _ = unix.Fadvise(int(fd), start/page*page, end-start+2*page, unix.FADV_DONTNEED) })
	}
}
