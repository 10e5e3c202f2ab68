package container

import (
	"fmt"
	"os"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// exceeds reports whether members hold more than limit bytes of anonymous
// memory.
func exceeds(members []member, limit int64) bool {
	var used int64
	for _, m := range members {
		used += resident(m.pid)
	}
	if used <= limit {
		return false
	}
	// That sum counts a page once for each fork that shares it. The true one
	// walks page tables, which is too slow for every poll.
	used = 0
	for _, m := range members {
		if !sameMemory(m.pid, m.parent) {
			used += proportional(m.pid)
		}
	}
	return used > limit
}

// resident returns a process's anonymous memory, or 0 if it has exited.
func resident(pid int) int64 {
	p, err := procfs.NewProc(pid)
	if err != nil {
		return 0
	}
	m, err := p.Statm()
	if err != nil {
		return 0
	}
	return int64(m.ResidentBytes()) - int64(m.SHRBytes())
}

// proportional is resident with each page divided among those that share it,
// where the kernel tells.
func proportional(pid int) int64 {
	rollup, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
	_, rest, _ := strings.Cut(string(rollup), "Pss_Anon:")
	var kib int64
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		return resident(pid)
	}
	return kib << 10
}

// sameMemory reports whether two processes are known to have one address
// space, as a child of vfork and its parent do until it calls exec.
func sameMemory(a, b int) bool {
	const kcmpVM = 1
	order, _, errno := unix.Syscall(unix.SYS_KCMP, uintptr(a), uintptr(b), kcmpVM)
	return errno == 0 && order == 0
}

// releaseMemory frees what killed processes hold, where the kernel allows. Left to
// themselves they would need a turn on a CPU for that, and a tenant that wants the
// memory may be leaving them none.
func releaseMemory(killed []member) {
	for _, m := range killed {
		if fd, err := unix.PidfdOpen(m.pid, 0); err == nil {
			_, _, _ = unix.Syscall(unix.SYS_PROCESS_MRELEASE, uintptr(fd), 0, 0) // it spares one that is not dying
			_ = unix.Close(fd)
		}
	}
}
