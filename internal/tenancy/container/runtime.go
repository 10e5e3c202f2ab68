// Package container runs a task's command so that the node's tenant does not
// feel it and nothing of it is left afterwards. It owns the command's
// processes, their priority, user and memory limit, and their scratch folder.
//
// On systems other than Linux a container is only a process group with a
// scratch folder.
package container

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// Under a root agent, job n runs as user and group firstUID + n%uidCount. The
// range lies above those that distributions and systemd hand out, and below
// 2^31, which some programs take for negative.
const (
	firstUID = 0x7000_0000
	uidCount = 1 << 24
)

// ErrClosed is the error of a call on, or cut short by closing, a Runtime or
// a Container.
var ErrClosed = errors.New("container is closed")

// Config configures a Runtime.
type Config struct {
	// Dir is the agent's data folder.
	Dir string
	// Scratch, if set, is where tasks' folders go instead. The Runtime touches
	// only a subfolder of it, named after ID.
	Scratch string
	// ID is stable across restarts, and unique to Dir among the machine's agents.
	ID string
}

// A Runtime makes one agent's containers. It is safe for concurrent use.
type Runtime struct {
	mark        mark.Mark
	root        bool // whether each job gets a user of its own
	folders     folders
	path        string // the tasks' PATH
	lifeline    *lifeline
	protections []string

	mu     sync.Mutex
	open   map[uint16]*Container // by number; nil once closed
	number uint16                // the last one given out
}

// NewRuntime kills whatever an earlier Runtime with the same ID left running,
// clears its scratch, and finds out which protections this machine allows.
func NewRuntime(cfg Config) (*Runtime, error) {
	if cfg.Dir == "" || cfg.ID == "" {
		return nil, errors.New("a container runtime needs a data folder and an id")
	}
	r := &Runtime{mark: mark.ForAgent(cfg.ID), root: os.Geteuid() == 0, open: map[uint16]*Container{}}
	r.path = searchPath(os.Getenv("PATH"), r.root)

	leftovers := newFamily(func(m mark.Mark) bool { return m.Container(0) == r.mark })
	err := leftovers.kill()
	if err != nil {
		return nil, fmt.Errorf("ending the tasks of an earlier run: %w", err)
	}
	if r.folders, err = makeFolders(cfg, r.root); err != nil {
		return nil, fmt.Errorf("preparing the scratch folder: %w", err)
	}
	if r.lifeline, err = newLifeline(r.mark); err != nil {
		return nil, errors.Join(err, r.folders.remove())
	}
	if err := r.probe(); err != nil {
		return nil, errors.Join(fmt.Errorf("trying out a container: %w", err), r.Close())
	}
	return r, nil
}

// probe starts a process as it would a task's, and asks the kernel what held.
func (r *Runtime) probe() (err error) {
	c, err := r.Create(Spec{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	p, err := c.spawn("", nil, nil)
	if err != nil {
		return err
	}
	r.protections = append([]string{"process-group"}, inspect(p.pid())...)
	if r.root {
		r.protections = append(r.protections, "uid")
	}
	p.abandon()
	return nil
}

// Protections lists what is in force for tasks on this machine, out of
// "process-group", "sched-idle", "io-idle", "oom-first", "no-new-privs",
// "process-mark", "memory-poll" and "uid".
func (r *Runtime) Protections() []string { return slices.Clone(r.protections) }

// Create makes a container and its folders. The caller must close it.
func (r *Runtime) Create(spec Spec) (*Container, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.open == nil:
		return nil, ErrClosed
	case len(r.open) == math.MaxUint16:
		return nil, fmt.Errorf("%d containers are open already", len(r.open))
	}
	r.number++
	for r.number == 0 || r.open[r.number] != nil {
		r.number++
	}

	c := &Container{runtime: r, number: r.number, memory: spec.Resources.Memory, uid: sameUser}
	if r.root {
		c.uid = firstUID + int(spec.Job%uidCount)
	}
	var err error
	if c.folders, err = r.folders.makeChild(spec.Files, c.uid); err != nil {
		return nil, fmt.Errorf("preparing the task's folder: %w", err)
	}
	r.open[c.number] = c
	return c, nil
}

func (r *Runtime) forget(c *Container) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, c.number)
}

// Close closes every container and removes the Runtime's folders.
func (r *Runtime) Close() error {
	r.mu.Lock()
	open := r.open
	r.open = nil
	r.mu.Unlock()
	if open == nil {
		return nil
	}
	var errs []error
	for _, c := range open {
		errs = append(errs, c.Close())
	}
	r.lifeline.close()
	return errors.Join(append(errs, r.folders.remove())...)
}
