package container

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// An access is what may be done at a path and under it, if its permissions agree.
type access int

const (
	reading   access = iota // and listing, and running
	rewriting               // that, and writing to files that are there
	blind                   // everything but listing
	pruning                 // only removing empty folders
	everything
)

// A grant opens a path, which has no link in it, to a fenced process.
type grant struct {
	path string
	access
}

// A fence names all the files that a process may open. It is for one that its user
// does not keep from what it must not have. Nor can the process look into any that
// it has not started.
type fence struct {
	grants []grant
	hidden []string // whatever the grants say
}

// systemFence has what programs need to run.
var systemFence = sync.OnceValue(func() fence {
	return fence{}.
		granting(reading, "/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/etc", "/opt", "/nix", "/snap", "/sys").
		granting(reading, "/etc/resolv.conf", "/run/systemd/resolve").
		granting(rewriting, "/proc", "/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom").
		hidingPrivate("/etc", "/opt", "/usr/local")
})

// commandFence is for commands that run as the agent's user, with a PATH from searchPath.
func commandFence(path string, shared []string) fence {
	// Semaphores and shared memory are files there, whose names are hard to guess.
	f := systemFence().granting(blind, "/dev/shm").granting(everything, shared...)
	for _, dir := range filepath.SplitList(path)[len(filepath.SplitList(standardPath)):] {
		f = f.granting(reading, dir).hidingPrivate(dir)
		if prefix, name := filepath.Split(filepath.Clean(dir)); name == "bin" { // as of a virtualenv
			f = f.granting(reading, prefix+"lib", prefix+"lib64", prefix+"libexec", prefix+"pyvenv.cfg")
		}
	}
	return f
}

// granting leaves out paths that do not exist.
func (f fence) granting(a access, paths ...string) fence {
	for _, path := range paths {
		if path, err := realPath(path); err == nil {
			f.grants = append(slices.Clip(f.grants), grant{path, a})
		}
	}
	return f
}

func (f fence) hiding(paths ...string) fence {
	for _, path := range paths {
		if path, err := realPath(path); err == nil {
			f.hidden = append(slices.Clip(f.hidden), path)
		}
	}
	return f
}

// privateDepth is how far down hidingPrivate looks, which is as far as /opt/fallow/data/server.
const privateDepth = 3

// hidingPrivate hides what this user may read in dirs and others may not, such as another
// daemon's folder or credential. Root's children change user, and need no such help.
func (f fence) hidingPrivate(dirs ...string) fence {
	var search func(dir string, depth int)
	search = func(dir string, depth int) {
		entries, _ := os.ReadDir(dir) // it may not exist
		for _, e := range entries {
			path := filepath.Join(dir, e.Name())
			switch {
			case e.Type() == fs.ModeSymlink:
			case private(e):
				if unix.Access(path, unix.R_OK) == nil {
					f = f.hiding(path)
				}
			case e.IsDir() && depth > 1:
				search(path, depth-1)
			}
		}
	}
	if os.Geteuid() != 0 {
		for _, dir := range dirs {
			search(dir, privateDepth)
		}
	}
	return f
}

// private reports whether other users cannot read e, unless it is a program.
func private(e fs.DirEntry) bool {
	info, err := e.Info()
	return err != nil || info.Mode()&0o004 == 0 && (info.IsDir() || info.Mode()&0o100 == 0)
}

// openings returns the grants as they stand now, cut around what is hidden. The kernel
// knows only of whole trees, so a folder with something hidden in it is not itself
// granted, but each of its entries that is not private.
func (f fence) openings() (open []grant) {
	var add func(grant)
	add = func(g grant) {
		switch {
		case slices.ContainsFunc(f.hidden, func(h string) bool { return within(g.path, h) }):
		case !f.surrounds(g.path):
			open = append(open, g)
		case isDataFolder(g.path):
		default:
			entries, _ := os.ReadDir(g.path) // or else none of it is granted
			for _, e := range entries {
				// What a link leads to has a grant of its own, or none.
				if path := filepath.Join(g.path, e.Name()); e.Type() != fs.ModeSymlink && (f.surrounds(path) || !private(e) && !isDataFolder(path)) {
					add(grant{path, g.access})
				}
			}
		}
	}
	for _, g := range f.grants {
		add(g)
	}
	return open
}

// isDataFolder goes by what a folder holds, which a task cannot change as it can a mode.
func isDataFolder(path string) bool {
	_, err := os.Lstat(filepath.Join(path, "FORMAT"))
	return err == nil || errors.Is(err, fs.ErrPermission)
}

// fixed hides for good what openings leaves out only for its mode, since a task may change that.
func (f fence) fixed() fence {
	var private []string
	for _, h := range f.hidden {
		for dir := filepath.Dir(h); slices.ContainsFunc(f.grants, func(g grant) bool { return within(dir, g.path) }) && dir != "/"; dir = filepath.Dir(dir) {
			private = append(private, f.privateIn(dir)...)
		}
	}
	slices.Sort(private)
	return f.hiding(slices.Compact(private)...)
}

func (f fence) privateIn(dir string) (paths []string) {
	entries, _ := os.ReadDir(dir) // or else none of it is granted
	for _, e := range entries {
		if path := filepath.Join(dir, e.Name()); e.Type() != fs.ModeSymlink && private(e) && !f.surrounds(path) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (f fence) surrounds(dir string) bool {
	return slices.ContainsFunc(f.hidden, func(h string) bool { return within(h, dir) })
}

func within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	return ok && (rest == "" || rest[0] == '/' || dir == "/")
}

// StartApart starts this same program, which cmd must name as Self does, unable to gain
// privileges. Where the kernel allows, it can open only the system's files and those in
// dir, which it may remove.
func StartApart(cmd *exec.Cmd, dir string) error {
	if !canFence() {
		return startConfined(cmd, nil)
	}
	own := fence{}.granting(everything, dir).granting(pruning, filepath.Dir(dir))
	return startConfined(cmd, append(systemFence().openings(), own.grants...))
}
