package container

import (
	"context"
	"errors"
	"sync"

	"github.com/fallow/fallow/internal/tenancy"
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

// A Container is a scratch folder and the limits under which commands run in
// it, one at a time. It is safe for concurrent use.
type Container struct {
	runtime *Runtime
	number  uint16
	uid     int
	memory  int64
	folders folders

	runs      sync.WaitGroup
	closeOnce sync.Once
	closeErr  error

	mu        sync.Mutex
	closed    bool
	throttled bool
	abort     context.CancelCauseFunc // set during Run
	family    *family                 // set while the command has processes
}

// Dir returns the task's scratch: its working folder, HOME and TMPDIR.
func (c *Container) Dir() string { return c.folders.scratch }

// Private returns a folder for the agent's own files, which is removed with the
// container. The task cannot read it where the "uid" protection is on.
func (c *Container) Private() string { return c.folders.private }

// Throttle pauses or resumes the container's processes. A command that starts
// in a throttled container waits before its first instruction.
func (c *Container) Throttle(on bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if on != c.throttled && c.family != nil {
		c.family.pause(on)
	}
	c.throttled = on
}

// Close kills the command, if one is running, waits for Run to return and
// removes the container's folders.
func (c *Container) Close() error {
	c.closeOnce.Do(func() {
		c.mu.Lock()
		c.closed = true
		if c.abort != nil {
			c.abort(ErrClosed)
		}
		c.mu.Unlock()
		c.runs.Wait()
		c.closeErr = c.folders.remove()
		c.runtime.forget(c)
	})
	return c.closeErr
}

// enter claims the container for one Run, which Close may end through abort.
func (c *Container) enter(abort context.CancelCauseFunc) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return ErrClosed
	case c.abort != nil:
		return errors.New("container is already running a command")
	}
	c.abort = abort
	c.runs.Add(1)
	return nil
}

func (c *Container) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abort = nil
	c.runs.Done()
}

// setFamily names the processes that Throttle acts on, if any.
func (c *Container) setFamily(f *family) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.family = f
	if f != nil && c.throttled {
		f.pause(true)
	}
}
