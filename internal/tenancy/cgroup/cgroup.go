// Package cgroup owns an agent's control groups, of version 2 or 1: one that
// ranks and caps all of its tasks together, and below that one for each command.
//
// It takes what the machine offers. Where a controller is missing or may not be
// used, the calls that need it do nothing, and Inspect says so.
package cgroup

import (
	"errors"
	"fmt"
	"path/filepath"
	"syscall"
)

const (
	// period is the kernel's default for a quota, in microseconds.
	period = 100_000
	// minQuota, in millicores, is never withheld: even to die takes CPU.
	minQuota = 50
)

// Config configures a Tree.
type Config struct {
	// Name is stable across restarts, and unique among the machine's agents.
	Name string
	// Yield puts the tree last in line for CPU, and under a quota.
	Yield bool
	// DiskRate, unless zero, caps the bytes a second that the tree reads from
	// each disk, and those that it writes.
	DiskRate int64
}

// A Tree is an agent's group. The zero Tree has no controllers. It is safe for
// concurrent use.
type Tree struct {
	kernel kernel
	dirs   dirs
}

// Open makes a tree, in place of any that an earlier run left.
func Open(cfg Config) (*Tree, error) { return thisKernel.open(cfg) }

func (k kernel) open(cfg Config) (*Tree, error) {
	wanted := []string{memory, pids}
	if cfg.Yield {
		wanted = append(wanted, cpu)
	}
	if cfg.DiskRate > 0 {
		wanted = append(wanted, disk)
	}
	t := &Tree{kernel: k}
	for _, h := range k.hierarchies(wanted) {
		if err := k.clear(h, cfg.Name); err != nil {
			return nil, errors.Join(err, t.Close())
		}
		if d := k.settle(h, cfg.Name); d.exists() {
			t.dirs = append(t.dirs, d)
		}
	}
	if d := t.dirs.with(cpu); d.write("cpu.idle", 1) != nil {
		// Before Linux 5.15, the least weight is the nearest thing.
		_ = d.write(d.pick("cpu.shares", "cpu.weight"), d.pick("2", "1"))
	}
	t.capDisks(cfg.DiskRate)
	return t, nil
}

// capDisks caps every real disk, which spares finding those that lie under a
// partition, a volume or an overlay. Inspect tells whether that held.
func (t *Tree) capDisks(rate int64) {
	d := t.dirs.with(disk)
	disks, _ := filepath.Glob(filepath.Join(t.kernel.root, "sys/block/*/device"))
	for _, device := range disks {
		for _, number := range (dir{path: filepath.Dir(device)}).read("dev") {
			if d.v2 {
				_ = d.write("io.max", fmt.Sprintf("%s rbps=%d wbps=%[2]d", number, rate))
			} else {
				_ = d.write("blkio.throttle.read_bps_device", fmt.Sprint(number, " ", rate))
				_ = d.write("blkio.throttle.write_bps_device", fmt.Sprint(number, " ", rate))
			}
		}
	}
}

// SetQuota caps the CPU that the whole tree may use. Each call also refills the
// present period's allowance, so frequent ones loosen the cap.
func (t *Tree) SetQuota(milliCores int64) {
	d, quota := t.dirs.with(cpu), max(milliCores, minQuota)*period/1000
	if d.v2 {
		_ = d.write("cpu.max", fmt.Sprint(quota, " ", period))
	} else if errors.Is(d.write("cpu.cfs_quota_us", quota), syscall.EINVAL) {
		// Version 1 refuses more than an ancestor has. Let that one bind.
		_ = d.write("cpu.cfs_quota_us", -1)
	}
}

// Paths returns the tree's folders, for whoever must remove them if this
// process cannot. Each holds a folder for each Group, and those hold none.
func (t *Tree) Paths() []string {
	var paths []string
	for _, d := range t.dirs {
		paths = append(paths, d.path)
	}
	return paths
}

// Close kills whatever is left in the tree, and removes it.
func (t *Tree) Close() error {
	var errs []error
	for _, d := range t.dirs {
		errs = append(errs, t.kernel.remove(d.path))
	}
	return errors.Join(errs...)
}
