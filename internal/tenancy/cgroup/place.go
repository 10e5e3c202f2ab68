package cgroup

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
)

// A hierarchy is a mounted tree of groups. Its dir is the mount point, with the
// controllers that are wanted of it.
type hierarchy struct {
	dir
	own string // the folder of this process's group
}

// hierarchies finds those that may have any of the wanted controllers.
func (k kernel) hierarchies(wanted []string) []hierarchy {
	proc, err := procfs.NewFS(filepath.Join(k.root, "proc"))
	if err != nil {
		return nil
	}
	self, err := proc.Self()
	if err != nil {
		return nil
	}
	// What cannot be read yields no hierarchy, as where there is none.
	mounts, _ := self.MountInfo()
	memberships, _ := self.Cgroups()

	var found []hierarchy
	for _, in := range memberships {
		d := dir{v2: in.HierarchyID == 0}
		for _, m := range slices.Backward(mounts) { // a later mount may hide an earlier
			below, err := filepath.Rel(m.Root, in.Path)
			if err != nil || !filepath.IsLocal(below) || !isMountOf(m, in) {
				continue
			}
			d.path = filepath.Join(k.root, m.MountPoint)
			offered := in.Controllers
			if d.v2 {
				offered = d.read("cgroup.controllers")
			}
			for _, c := range wanted {
				if slices.Contains(offered, c) || c == disk && slices.Contains(offered, "blkio") {
					d.controllers = append(d.controllers, c)
				}
			}
			if len(d.controllers) > 0 {
				found = append(found, hierarchy{d, filepath.Join(d.path, below)})
			}
			break
		}
	}
	return found
}

func isMountOf(m *procfs.MountInfo, in procfs.Cgroup) bool {
	if in.HierarchyID == 0 {
		return m.FSType == "cgroup2"
	}
	return m.FSType == "cgroup" && slices.ContainsFunc(in.Controllers, func(c string) bool { _, ok := m.SuperOptions[c]; return ok })
}

// parents lists where the agent's group may hang, best first.
//
// cpu.idle ranks a group only among its siblings. Below the agent's own group,
// tasks would compete with the tenant at the agent's weight, so the higher the
// better. Where version 1 keeps other controllers apart from that one, they stay
// below the agent, and so within any limits that it was given.
func (h hierarchy) parents() []string {
	parents := []string{h.own}
	if h.v2 || slices.Contains(h.controllers, cpu) {
		for path := h.own; path != h.path; {
			path = filepath.Dir(path)
			parents = append(parents, path)
		}
		slices.Reverse(parents)
	}
	return parents
}

// settle makes the group name in the best place that will have it, if any.
func (k kernel) settle(h hierarchy, name string) dir {
	for _, path := range h.parents() {
		parent, d := h.at(path), h.at(filepath.Join(path, name))
		// Only the root may both hold processes and hand controllers down.
		if h.v2 && !parent.isRoot() && len(parent.read("cgroup.procs")) > 0 {
			continue
		}
		if k.mkdir(d.path) != nil {
			continue
		}
		if h.v2 {
			d.controllers = handDown(d, handDown(parent, h.controllers))
		}
		if len(d.controllers) > 0 {
			return d
		}
		_ = k.rmdir(d.path) // it is empty
	}
	return dir{}
}

// handDown enables controllers for a version 2 group's children, and returns
// those that they then have.
func handDown(d dir, controllers []string) []string {
	const file = "cgroup.subtree_control"
	offered, on := d.read("cgroup.controllers"), d.read(file)
	controllers = slices.DeleteFunc(slices.Clone(controllers), func(c string) bool { return !slices.Contains(offered, c) })
	missing := slices.DeleteFunc(slices.Clone(controllers), func(c string) bool { return slices.Contains(on, c) })
	if len(missing) > 0 && d.write(file, "+"+strings.Join(missing, " +")) != nil {
		return slices.DeleteFunc(controllers, func(c string) bool { return slices.Contains(missing, c) })
	}
	return controllers
}

// clear removes every group called name. It looks everywhere, since an earlier
// run may have been started in another group.
func (k kernel) clear(h hierarchy, name string) error {
	var errs []error
	_ = filepath.WalkDir(h.path, func(path string, e fs.DirEntry, err error) error { // which never fails
		if err != nil || !e.IsDir() || e.Name() != name {
			return nil //nolint:nilerr // others' groups come and go
		}
		errs = append(errs, k.remove(path))
		return fs.SkipDir
	})
	return errors.Join(errs...)
}
