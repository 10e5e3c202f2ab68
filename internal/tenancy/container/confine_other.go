//go:build !linux

package container

import (
	"os"
	"os/exec"
	"syscall"
)

// Without Linux's /proc, a family is the leader's process group and no more,
// its memory is not measured, and its only restraint is its nice value.

func (f *family) excludeExisting() {}
func (f *family) search() []member { return nil }

func exceeds([]member, int64) bool { return false }

func releaseMemory([]member) {}

func executable() (string, error)                  { return os.Executable() }
func canFence() bool                               { return false }
func startConfined(cmd *exec.Cmd, _ []grant) error { return cmd.Start() }
func lowerPriority(pid int)                        { _ = syscall.Setpriority(syscall.PRIO_PROCESS, pid, 19) }
func lowerAutogroup(int) (settled bool)            { return true }
func givePipe(*os.File, int) error                 { return nil }
func inspect(int) []string                         { return nil }

// Self returns the path by which a child of this process starts the same program.
func Self() (string, error) { return os.Executable() }

func lendExecutable(int) (string, *os.File, error) {
	path, err := os.Executable()
	return path, nil, err
}

func unread(int) int64 { return 0 }
