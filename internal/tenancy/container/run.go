package container

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

// pollEvery is how often a command's memory is measured.
const pollEvery = 200 * time.Millisecond

// An ExitError reports that a command failed by itself.
type ExitError struct {
	Code   int    // after a signal, 128 plus its number, as in a shell
	Signal string // such as "SIGKILL"; empty if the command exited
}

func (e *ExitError) Error() string {
	if e.Signal != "" {
		return "killed by signal " + e.Signal
	}
	return fmt.Sprintf("exit status %d", e.Code)
}

// A MemoryError reports that a command was killed for exceeding its limit.
type MemoryError struct {
	Used, Limit int64 // bytes
}

func (e *MemoryError) Error() string {
	return fmt.Sprintf("killed for using %s of memory, over its limit of %s",
		humanize.IBytes(uint64(e.Used)), humanize.IBytes(uint64(e.Limit)))
}

// Run runs command with "sh -c", in a clean environment to which env's
// KEY=VALUE entries are added. When it returns, the command and all that it
// started are dead, and stdin, stdout and stderr are no longer in use.
//
// stdin writes the command's input, which ends when it returns nil. Once the
// command stops reading, writes fail with EPIPE; once it has ended, stdin's
// context is cancelled; and after either, stdin's error is ignored. stdout and
// stderr are written from a goroutine each. Any of the three may be nil.
//
// If ctx ends, stdin fails, a write to stdout fails or memory runs over, the
// command is killed without seeing the end of its input, and Run returns the
// first such cause, whatever the exit status. Otherwise a command that fails
// yields an *ExitError. A failing stderr loses only the rest of that stream.
func (c *Container) Run(ctx context.Context, command string, env []string, stdin func(context.Context, io.Writer) error, stdout, stderr io.Writer) error {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	if err := c.enter(abort); err != nil {
		return err
	}
	defer c.leave()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	s, err := newStreams(c.uid)
	if err != nil {
		return fmt.Errorf("making the command's pipes: %w", err)
	}
	defer s.close()
	p, err := c.spawn(command, env, s.theirs)
	if err != nil {
		return err
	}
	c.setFamily(p.family)
	p.release()
	s.start(ctx, abort, stdin, stdout, stderr)

	var exitErr error
	exited := make(chan struct{})
	go func() {
		exitErr = p.cmd.Wait()
		close(exited)
	}()
	if err := c.watch(ctx, p, exited); err != nil {
		abort(err)
	}
	c.setFamily(nil)
	killErr := p.kill()
	<-exited
	s.finish()

	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case exitErr != nil:
		return exitError(exitErr)
	}
	return killErr
}

// watch returns when the command has exited, ctx has ended or, with an error,
// the command has broken a limit.
func (c *Container) watch(ctx context.Context, p *process, exited <-chan struct{}) error {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for {
		select {
		case <-exited:
			return nil
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		p.lowerSession()
		// Looking even when there is no limit keeps the family up to date.
		members := p.family.members()
		if c.memory > 0 {
			if used, over := exceeds(members, c.memory); over {
				return &MemoryError{Used: used, Limit: c.memory}
			}
		}
	}
}

func exitError(err error) error {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return fmt.Errorf("waiting for the command: %w", err)
	}
	status := exit.Sys().(syscall.WaitStatus)
	if !status.Signaled() {
		return &ExitError{Code: status.ExitStatus()}
	}
	name := unix.SignalName(status.Signal())
	if name == "" {
		name = fmt.Sprint(int(status.Signal()))
	}
	return &ExitError{Code: 128 + int(status.Signal()), Signal: name}
}
