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

func executable() (string, error)       { return os.Executable() }
func startConfined(cmd *exec.Cmd) error { return cmd.Start() }
func lowerPriority(pid int)             { _ = syscall.Setpriority(syscall.PRIO_PROCESS, pid, 19) }
func lowerAutogroup(int) (settled bool) { return true }
func givePipe(*os.File, int) error      { return nil }
func inspect(int) []string              { return nil }

func unread(int) int64 { return 0 }
