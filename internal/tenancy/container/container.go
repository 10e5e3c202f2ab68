package container

import (
	"context"
	"errors"
	"os"
	"sync"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// sameUser is the uid of a container that runs as the agent does. To chown it
// means "leave as it is".
const sameUser = -1

// Spec describes a container.
type Spec struct {
	// Job is the job's number. Under a root agent it chooses the user.
	Job uint64
	// Resources is what the container was granted. Memory is enforced, unless
	// it is zero.
	Resources tenancy.Resources
	// Files are written to the scratch folder, by relative path, for the task
	// alone to read.
	Files map[string][]byte
}

// A role is one of the two things that run in a container.
type role int

const (
	commandRole role = iota
	helperRole
	roles
)

// A Container is a scratch folder and the limits under which commands run in
// it, one at a time and with one helper. It is safe for concurrent use.
type Container struct {
	runtime   *Runtime
	number    uint16
	uid       int
	resources tenancy.Resources
	folders   folders

	runs      sync.WaitGroup
	closeOnce sync.Once
	closeErr  error

	mu        sync.Mutex
	closed    bool
	throttled bool
	aborts    [roles]context.CancelCauseFunc // set during Run or Assist
	families  [roles]*family                 // set while there are processes
}

func (c *Container) mark(r role) mark.Mark {
	return c.runtime.mark.Container(c.number*uint16(roles) + uint16(r))
}

// Dir returns the task's scratch: its working folder, HOME and TMPDIR.
func (c *Container) Dir() string { return c.folders.scratch }

// Private returns a folder for the agent's own files, which is removed with the
// container. The task cannot read it, unless the Runtime says that it is Exposed.
func (c *Container) Private() string { return c.folders.private }

// Clear removes the scratch folder. No command may be running, or run before Renew.
func (c *Container) Clear() error { return removeTree(c.folders.scratch) }

// Renew readies a cleared container for the commands of spec, which must have the
// same Resources. Its helper and its private folder stay.
func (c *Container) Renew(spec Spec) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return ErrClosed
	}
	if err := os.Mkdir(c.folders.scratch, 0o700); err != nil {
		return err
	}
	c.uid = c.runtime.userOf(spec.Job)
	return furnish(c.folders.scratch, spec.Files, c.uid)
}

// Throttle pauses or resumes the container's processes. A command that starts
// in a throttled container waits before its first instruction.
func (c *Container) Throttle(on bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.families {
		if on != c.throttled && f != nil {
			f.pause(on)
		}
	}
	c.throttled = on
}

// Close kills whatever is running, waits for Run and Assist to return and
// removes the container's folders.
func (c *Container) Close() error {
	c.closeOnce.Do(func() {
		c.mu.Lock()
		c.closed = true
		for _, abort := range c.aborts {
			if abort != nil {
				abort(ErrClosed)
			}
		}
		c.mu.Unlock()
		c.runs.Wait()
		c.closeErr = c.folders.remove()
		c.runtime.forget(c)
	})
	return c.closeErr
}

// enter claims a role for one run, which Close may end through abort.
func (c *Container) enter(r role, abort context.CancelCauseFunc) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return ErrClosed
	case c.aborts[r] != nil:
		return errors.New("container is already running a command")
	}
	c.aborts[r] = abort
	c.runs.Add(1)
	return nil
}

func (c *Container) leave(r role) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.aborts[r] = nil
	c.runs.Done()
}

// setFamily names the processes that Throttle acts on, if any.
func (c *Container) setFamily(r role, f *family) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.families[r] = f
	if f != nil && c.throttled {
		f.pause(true)
	}
}
