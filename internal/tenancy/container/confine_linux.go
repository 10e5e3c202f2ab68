package container

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// From linux/ioprio.h.
const (
	ioprioWhoProcess = 1
	ioprioClassShift = 13
	ioprioClassIdle  = 3
)

// startConfined starts cmd unable to gain privileges and, unless grants is nil,
// fenced. A child inherits both from the thread that forks it, and a thread
// cannot undo them, so each start uses up a thread.
func startConfined(cmd *exec.Cmd, grants []grant) error {
	var thread int
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // left locked, the thread ends with the goroutine
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end. Holding it sends the retry to another.
			defer runtime.UnlockOSThread()
			started <- startConfined(cmd, grants)
			return
		}
		_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) // inspect tells whether it held
		if grants != nil {
			thread = unix.Gettid()
			if err := fenceThread(grants); err != nil {
				started <- err
				return
			}
		}
		if cmd.SysProcAttr != nil && cmd.SysProcAttr.Credential != nil && !mayLowerOthers() {
			// Inheriting the priority is the last resort: while this thread
			// waits for a CPU, it can hold up the agent's garbage collector.
			lowerPriority(0)
		}
		started <- cmd.Start()
	}()
	err := <-started
	// The thread is inside the fence, and through it the child could read our memory.
	for thread != 0 && unix.Tgkill(os.Getpid(), thread, 0) == nil {
		time.Sleep(50 * time.Microsecond)
	}
	return err
}

// mayLowerOthers reports whether the agent may set the priority of another
// user's process, which root in a Docker container may not.
func mayLowerOthers() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_NICE) != 0
}

// lowerPriority puts a thread, or with 0 the calling one, last in line for CPU
// and disk, as far as the kernel allows; inspect tells how far that is.
func lowerPriority(tid int) {
	_, _, _ = unix.Syscall(unix.SYS_IOPRIO_SET, ioprioWhoProcess, uintptr(tid), ioprioClassIdle<<ioprioClassShift)
	_ = unix.SchedSetAttr(tid, &unix.SchedAttr{Policy: unix.SCHED_IDLE, Nice: 19}, 0)
}

// lowerAutogroup gives pid's session the least weight. Where the kernel shares
// the CPU out by session first, SCHED_IDLE alone would yield to no one. It
// returns false if it should be tried again: without privilege, the kernel takes
// one such change in 100 ms from the whole machine.
func lowerAutogroup(pid int) (settled bool) {
	return !errors.Is(os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", pid), []byte("19"), 0), unix.EAGAIN)
}

// executable names this process's program, even if an upgrade has replaced it.
func executable() (string, error) { return fmt.Sprintf("/proc/%d/exe", os.Getpid()), nil }

const self = "/proc/self/exe"

// Self returns the path by which a child of this process starts the same program.
func Self() (string, error) { return self, nil }

// lendExecutable is executable for a process that may not look into this one, and
// that is given the file as descriptor fd.
func lendExecutable(fd int) (string, *os.File, error) {
	f, err := os.OpenFile(self, unix.O_PATH, 0)
	return fmt.Sprint("/proc/self/fd/", fd), f, err
}

func givePipe(pipe *os.File, uid int) error { return pipe.Chown(uid, uid) }

// inspect returns the protections that the kernel shows for process pid.
func inspect(pid int) []string {
	shows := func(file, text string) bool {
		content, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
		return strings.Contains(string(content), text)
	}
	sched, schedErr := unix.SchedGetAttr(pid, 0)
	ioprio, _, errno := unix.Syscall(unix.SYS_IOPRIO_GET, ioprioWhoProcess, uintptr(pid), 0)
	_, marked := mark.Of(procfs.DefaultMountPoint, pid)

	var on []string
	for _, p := range []struct {
		name string
		on   bool
	}{
		{"sched-idle", schedErr == nil && sched.Policy == unix.SCHED_IDLE},
		{"io-idle", errno == 0 && ioprio>>ioprioClassShift == ioprioClassIdle},
		{"oom-first", shows("oom_score_adj", "1000\n") && !shows("oom_score_adj", "-")},
		{"no-new-privs", shows("status", "NoNewPrivs:\t1")},
		{"process-mark", marked},
	} {
		if p.on {
			on = append(on, p.name)
		}
	}
	return on
}

func unread(pipe int) int64 {
	n, _ := unix.IoctlGetUint32(pipe, unix.TIOCINQ) // FIONREAD by its other name
	return int64(n)
}
