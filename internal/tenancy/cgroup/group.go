package cgroup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// MaxDoors is the most files that Doors returns.
const MaxDoors = 4

// Limits are what one group may have. Zero means no limit.
type Limits struct {
	MilliCores int64 // no cap, but its weight against the tree's other groups
	Memory     int64 // bytes, with no swap on top
	Processes  int   // threads count too
}

// A Group holds one command and all that it starts.
type Group struct {
	tree *Tree
	dirs dirs // of its own
	// shared is the tree's folder for version 1's disk controller, whose caps do
	// not reach a group's children.
	shared dirs
}

// New makes a group. The caller must remove it.
func (t *Tree) New(name string, limits Limits) (*Group, error) {
	g := &Group{tree: t}
	for _, d := range t.dirs {
		if !d.v2 && slices.Equal(d.controllers, []string{disk}) {
			g.shared = dirs{d}
			continue
		}
		d.path = filepath.Join(d.path, name)
		if err := t.kernel.mkdir(d.path); err != nil {
			return nil, errors.Join(fmt.Errorf("making a cgroup: %w", err), g.Remove())
		}
		g.dirs = append(g.dirs, d)
	}
	if err := g.limit(limits); err != nil {
		return nil, errors.Join(fmt.Errorf("limiting a cgroup: %w", err), g.Remove())
	}
	return g, nil
}

func (g *Group) limit(l Limits) error {
	var errs []error
	if d := g.dirs.with(cpu); d.v2 && l.MilliCores > 0 {
		errs = append(errs, d.write("cpu.weight", min(max(l.MilliCores/10, 1), 10_000)))
	} else if d.exists() && l.MilliCores > 0 {
		errs = append(errs, d.write("cpu.shares", l.MilliCores*1024/1000)) // the kernel keeps it in range
	}
	if d := g.dirs.with(pids); d.exists() && l.Processes > 0 {
		errs = append(errs, d.write("pids.max", l.Processes))
	}
	if d := g.dirs.with(memory); d.exists() && l.Memory > 0 {
		errs = append(errs, d.write(d.pick("memory.limit_in_bytes", "memory.max"), l.Memory))
		// Not every kernel has these.
		if d.v2 {
			_ = d.write("memory.swap.max", 0)
			_ = d.write("memory.oom.group", 1)
		} else {
			_ = d.write("memory.memsw.limit_in_bytes", l.Memory)
			_ = d.write("memory.swappiness", 0)
			_ = d.write("memory.oom_control", 0) // a parent's setting could leave it hanging instead
		}
	}
	return errors.Join(errs...)
}

// Doors opens the files to which a process with one thread writes "0" to join
// the group. The caller must close them, and keep them from the command.
//
// In version 1, a thread that moves itself is spared a lock that would hold up
// every fork on the machine.
func (g *Group) Doors() ([]*os.File, error) {
	var doors []*os.File
	for _, d := range slices.Concat(g.shared, g.dirs) {
		door, err := os.OpenFile(filepath.Join(d.path, d.pick("tasks", "cgroup.procs")), os.O_WRONLY, 0)
		if err != nil {
			for _, door := range doors {
				_ = door.Close() // nothing was written
			}
			return nil, err
		}
		doors = append(doors, door)
	}
	return doors, nil
}

// Enforces reports whether the kernel holds the group to both its memory and its
// process limit.
func (g *Group) Enforces() bool { return g.dirs.with(memory).exists() && g.dirs.with(pids).exists() }

// Processes lists the live processes of a group that Enforces its limits.
func (g *Group) Processes() []int { return g.dirs.with(pids).processes() }

// OutOfMemory reports whether the kernel has killed a process for the group's
// limit, as opposed to the machine's.
func (g *Group) OutOfMemory() bool {
	d := g.dirs.with(memory)
	if d.v2 {
		return d.number("memory.events", "oom_kill") > 0 && d.number("memory.events", "oom") > 0
	}
	if d.number("memory.oom_control", "oom_kill") <= 0 { // or there is no such controller
		return false
	}
	// Version 1 does not say whose limit it was, and its failcnt may stay at zero.
	limit, peak := d.number("memory.limit_in_bytes", ""), max(d.number("memory.max_usage_in_bytes", ""), d.number("memory.memsw.max_usage_in_bytes", ""))
	return peak >= limit-limit/16
}

// OutOfProcesses reports whether the kernel has refused the group a fork.
func (g *Group) OutOfProcesses() bool { return g.dirs.with(pids).number("pids.events", "max") > 0 }

// StopForks makes every further fork fail, so that none outruns a kill.
func (g *Group) StopForks() { _ = g.dirs.with(pids).write("pids.max", 0) } // there may be no such controller

// Remove kills whatever is left in the group, and removes it.
func (g *Group) Remove() error {
	var errs []error
	for _, d := range g.dirs {
		errs = append(errs, g.tree.kernel.remove(d.path))
	}
	return errors.Join(errs...)
}
