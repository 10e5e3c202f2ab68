package cgroup

import (
	"path/filepath"
	"slices"
)

// unlimited is below what version 1 shows for no memory limit.
const unlimited = 1 << 62

// Inspect returns the protections that the kernel shows for process pid, which
// should have joined the group.
func (g *Group) Inspect(pid int) []string {
	var joined dirs
	for _, d := range slices.Concat(g.dirs, g.shared) {
		if slices.Contains(d.processes(), pid) {
			joined = append(joined, d)
		}
	}
	above := func(controller string) dir {
		if !joined.with(controller).exists() {
			return dir{}
		}
		return g.tree.dirs.with(controller)
	}
	c, m, io := above(cpu), joined.with(memory), above(disk)
	idle, atTop := c.number("cpu.idle", "") == 1, c.at(filepath.Dir(c.path)).isRoot()
	limit := m.number(m.pick("memory.limit_in_bytes", "memory.max"), "")
	limited := limit > 0 && limit < unlimited

	var on []string
	for _, p := range []struct {
		name string
		on   bool
	}{
		{"cpu-idle", idle && atTop},
		{"cpu-idle-nested", idle && !atTop},
		{"cpu-quota", c.number(c.pick("cpu.cfs_quota_us", "cpu.max"), "") > 0},
		{"memory-limit", limited},
		{"no-swap", limited && m.number(m.pick("memory.swappiness", "memory.swap.max"), "") == 0},
		{"process-limit", joined.with(pids).number("pids.max", "") > 0},
		{"io-cap", len(io.read(io.pick("blkio.throttle.read_bps_device", "io.max"))) > 0},
	} {
		if p.on {
			on = append(on, p.name)
		}
	}
	return on
}
