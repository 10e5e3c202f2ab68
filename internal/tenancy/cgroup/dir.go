package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The controllers, by their names in version 2.
const (
	cpu    = "cpu"
	memory = "memory"
	pids   = "pids"
	disk   = "io"
)

// removePatience bounds the wait for a group's killed processes to leave it.
const removePatience = 30 * time.Second

// A kernel is where /proc and /sys are, and how groups come and go there. Tests
// have one that is made of ordinary files.
type kernel struct {
	root         string
	mkdir, rmdir func(path string) error
}

var thisKernel = kernel{"/", func(path string) error { return os.Mkdir(path, 0o755) }, syscall.Rmdir}

// A dir is a group's folder in one hierarchy. The zero dir has no files.
type dir struct {
	path        string
	v2          bool
	controllers []string
}

// dirs are one group's folders: one in version 2, and up to one for each
// controller in version 1.
type dirs []dir

func (ds dirs) with(controller string) dir {
	for _, d := range ds {
		if slices.Contains(d.controllers, controller) {
			return d
		}
	}
	return dir{}
}

func (d dir) exists() bool { return d.path != "" }

func (d dir) at(path string) dir {
	d.path = path
	return d
}

// pick returns whichever name or value suits the hierarchy's version.
func (d dir) pick(v1, v2 string) string {
	if d.v2 {
		return v2
	}
	return v1
}

func (d dir) write(file string, value any) error {
	if !d.exists() {
		return fs.ErrNotExist
	}
	f, err := os.OpenFile(filepath.Join(d.path, file), os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(f, value)
	return errors.Join(err, f.Close())
}

// read returns a file's words, or none if it cannot be read.
func (d dir) read(file string) []string {
	if !d.exists() {
		return nil
	}
	text, _ := os.ReadFile(filepath.Join(d.path, file))
	return strings.Fields(string(text))
}

// number returns the number that follows key in a file or, if key is empty, that
// starts it. It is -1 if there is none, as in "max".
func (d dir) number(file, key string) int64 {
	words := d.read(file)
	i := slices.Index(words, key) + 1
	if i < len(words) && (i > 0 || key == "") {
		if n, err := strconv.ParseInt(words[i], 10, 64); err == nil {
			return n
		}
	}
	return -1
}

func (d dir) has(file string) bool {
	_, err := os.Stat(filepath.Join(d.path, file))
	return d.exists() && err == nil
}

// isRoot tells the machine's root group from that of a cgroup namespace, which
// has the same path.
func (d dir) isRoot() bool {
	if d.v2 {
		return !d.has("cgroup.type")
	}
	return d.has("release_agent")
}

func (d dir) processes() []int {
	var list []int
	for _, word := range d.read("cgroup.procs") {
		// One in another pid namespace shows as 0, which to kill means "us".
		if pid, _ := strconv.Atoi(word); pid > 0 {
			list = append(list, pid)
		}
	}
	return list
}

// remove kills whatever is in the group at path and those below it, and removes
// them all.
func (k kernel) remove(path string) error {
	deadline := time.Now().Add(removePatience)
	for wait := time.Millisecond; ; wait = min(2*wait, 50*time.Millisecond) {
		err := k.tryRemove(path)
		if !errors.Is(err, syscall.EBUSY) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(wait)
	}
}

func (k kernel) tryRemove(path string) error {
	err := k.rmdir(path)
	if errors.Is(err, syscall.EBUSY) {
		for _, pid := range (dir{path: path}).processes() {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have exited
		}
		entries, _ := os.ReadDir(path)
		for _, e := range entries {
			if e.IsDir() {
				_ = k.tryRemove(filepath.Join(path, e.Name())) // what stays keeps its parent busy
			}
		}
		err = k.rmdir(path)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return &fs.PathError{Op: "remove cgroup", Path: path, Err: err}
}
