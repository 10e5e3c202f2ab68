// Package container runs a task's command so that the node's tenant does not
// feel it and nothing of it is left afterwards. It owns the command's
// processes, their priority, user and limits, their scratch folder, and the
// fence that keeps them from other files.
//
// On systems other than Linux a container is only a process group with a
// scratch folder.
package container

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/fallow/fallow/internal/tenancy/cgroup"
	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// Under a root agent, a cluster's jobs take users and groups in turn, from a place
// in this range that its name chooses. The range lies above those that distributions
// and systemd hand out, and below the one that systemd keeps for foreign images.
const (
	firstUID = 0x7000_0000
	uidCount = 0x7FFE_0000 - firstUID
)

// DefaultScratch stands for maxDefaultScratch, or a tenth of what the disk has
// free if that is less.
const (
	DefaultScratch    = -1
	maxDefaultScratch = 4 << 30
)

// maxContainers leaves each a mark for each of its roles.
const maxContainers = math.MaxUint16 / uint16(roles)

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
	// Cluster keeps the users of its jobs apart from those of other clusters' jobs.
	Cluster string
	// Secrets are files and folders that no task may read. A root agent takes away
	// any permission that other users have on them.
	Secrets []string
	// Shared are paths that commands may use although they run as the agent's user.
	Shared []string
	// NoTenant is for a node that has no one to yield to. Its tasks get no CPU
	// quota, and their helpers keep the agent's priority.
	NoTenant bool

	// The limits, of which zero means none.
	MaxProcesses int   // of a command, counting threads
	MaxScratch   int64 // bytes in a container's folders; may be DefaultScratch
	DiskRate     int64 // bytes a second to and from each disk, for all containers

	noCgroups, noFence bool
}

// A Runtime makes one agent's containers. It is safe for concurrent use.
type Runtime struct {
	mark                 mark.Mark
	root                 bool   // whether each job gets a user of its own
	firstUser            uint64 // job 0's place in the range
	fence, residentFence *fence // nil for none
	folders              folders
	path                 string // the tasks' PATH
	yield                bool
	processes            int
	scratch              int64
	tree                 *cgroup.Tree
	lifeline             *lifeline
	protections          []string
	exposed              []string
	spawned              atomic.Uint64 // names the cgroups

	mu     sync.Mutex
	open   map[uint16]*Container // by number; nil once closed
	number uint16                // the last one given out
}

// NewRuntime kills whatever an earlier Runtime with the same ID left running,
// clears its scratch and cgroups, and finds out which protections this machine allows.
func NewRuntime(cfg Config) (*Runtime, error) {
	if cfg.Dir == "" || cfg.ID == "" {
		return nil, errors.New("a container runtime needs a data folder and an id")
	}
	r := &Runtime{
		mark: mark.ForAgent(cfg.ID), root: os.Geteuid() == 0, yield: !cfg.NoTenant, processes: cfg.MaxProcesses, scratch: cfg.MaxScratch,
		tree: new(cgroup.Tree), open: map[uint16]*Container{},
	}
	sum := sha256.Sum256([]byte(cfg.Cluster))
	r.firstUser = binary.BigEndian.Uint64(sum[:]) % uidCount
	r.path = searchPath(os.Getenv("PATH"), r.root)
	withholdDescriptors()

	leftovers := newFamily(func(m mark.Mark) bool { return m.Container(0) == r.mark })
	err := leftovers.kill()
	if err != nil {
		return nil, fmt.Errorf("ending the tasks of an earlier run: %w", err)
	}
	if r.folders, err = makeFolders(cfg, r.root); err != nil {
		return nil, fmt.Errorf("preparing the scratch folder: %w", err)
	}
	if err := r.keepSecrets(cfg); err != nil {
		return nil, errors.Join(err, r.folders.remove())
	}
	if r.scratch == DefaultScratch {
		r.scratch = defaultScratch(r.folders.scratch)
	}
	if !cfg.noCgroups {
		if r.tree, err = cgroup.Open(cgroup.Config{Name: cfg.name(), Yield: r.yield, DiskRate: cfg.DiskRate}); err != nil {
			return nil, errors.Join(err, r.folders.remove())
		}
	}
	if r.lifeline, err = newLifeline(r.mark, r.tree.Paths()); err != nil {
		return nil, errors.Join(err, r.tree.Close(), r.folders.remove())
	}
	if err = r.probe(cfg.Secrets); err != nil && len(r.tree.Paths()) > 0 {
		// To make a cgroup is not yet to be let into it.
		if cfg.noCgroups = true; r.Close() == nil {
			return NewRuntime(cfg)
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("trying out a container: %w", err), r.Close())
	}
	return r, nil
}

// name is that of the Runtime's folder or cgroup among those of others.
func (cfg Config) name() string { return "fallow-" + url.PathEscape(cfg.ID) }

func defaultScratch(dir string) int64 {
	var disk syscall.Statfs_t
	if syscall.Statfs(dir, &disk) != nil {
		return maxDefaultScratch
	}
	const least = 64 << 20 // a disk that is full now may not stay so
	return min(max(int64(disk.Bavail*uint64(disk.Bsize)/10), least), maxDefaultScratch)
}

// SetQuota caps the CPU that all containers together may use, where the kernel
// can. Frequent calls loosen the cap.
func (r *Runtime) SetQuota(milliCores int64) { r.tree.SetQuota(milliCores) }

// Create makes a container and its folders. The caller must close it.
func (r *Runtime) Create(spec Spec) (*Container, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.open == nil:
		return nil, ErrClosed
	case len(r.open) == int(maxContainers):
		return nil, fmt.Errorf("%d containers are open already", len(r.open))
	}
	for free := false; !free; free = r.open[r.number] == nil {
		r.number = r.number%maxContainers + 1
	}

	c := &Container{runtime: r, number: r.number, resources: spec.Resources, uid: r.userOf(spec.Job)}
	var err error
	if c.folders, err = r.folders.makeChild(spec.Files, c.uid); err != nil {
		return nil, fmt.Errorf("preparing the task's folder: %w", err)
	}
	r.open[c.number] = c
	return c, nil
}

func (r *Runtime) userOf(job uint64) int {
	if r.root {
		return firstUID + int((r.firstUser+job)%uidCount)
	}
	return sameUser
}

// ScratchLimit returns how much a container's folders may hold, or 0 for any amount.
func (r *Runtime) ScratchLimit() int64 { return r.scratch }

func (r *Runtime) forget(c *Container) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, c.number)
}

// Close closes every container and removes the Runtime's cgroups and folders.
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
	errs = append(errs, r.tree.Close())
	r.lifeline.close()
	return errors.Join(append(errs, r.folders.remove())...)
}
