package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/tenancy/cgroup"
)

// pollEvery is how often a command is checked against its limits.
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

// Run runs command with "sh -c", in a clean environment to which env's
// KEY=VALUE entries are added. When it returns, the command and all that it
// started are dead.
//
// If ctx ends, the command is killed and Run returns the cause, whatever the
// exit status. Otherwise a command that breaks a limit yields a *LimitError, and
// one that fails by itself an *ExitError. Run measures the scratch folder only
// at the end; see WatchScratch.
func (c *Container) Run(ctx context.Context, command string, env []string, pipes *Pipes) error {
	env, err := environment(c.runtime.path, c.Dir(), env)
	if err != nil {
		return err
	}
	l := c.commandLaunch(command)
	l.env, l.stdio = env, [3]*os.File(pipes.command)
	err = c.run(ctx, commandRole, l, pipes.command)
	exit, failed := errors.AsType[*ExitError](err)
	switch {
	case failed && exit.Code == 128+int(syscall.SIGXFSZ) && l.maxFile > 0:
		return &LimitError{Scratch, l.maxFile}
	case failed || err == nil:
		return cmp.Or(c.checkScratch(ctx), err)
	}
	return err
}

func (c *Container) commandLaunch(command string) launch {
	return launch{
		args: []string{shell, "-c", "--", command, "sh"}, mark: c.mark(commandRole), uid: c.uid, fence: c.runtime.fence, lower: true,
		limits:  cgroup.Limits{MilliCores: c.resources.MilliCores, Memory: c.resources.Memory, Processes: c.runtime.processes},
		maxFile: c.runtime.scratch,
	}
}

// Assist runs the container's helper: this same program with the argument arg,
// which does the agent's work for commands and finds its end of each one's pipes
// with NextPump. It is the agent's user and is outside the command's limits, but
// yields to the tenant and is paused as the command is. It reads from in and
// writes to out, which Assist closes. Assist returns as Run does.
func (c *Container) Assist(ctx context.Context, arg string, in, out *os.File, hatch *Hatch) error {
	given := []*os.File{in, out, hatch.theirs}
	self, err := executable()
	if err != nil {
		closeAll(given)
		return err
	}
	return c.run(ctx, helperRole, launch{
		args: []string{self, arg}, mark: c.mark(helperRole), uid: sameUser, lower: c.runtime.yield,
		// Input and output need a thread each; more would only spin away the quota.
		env:   append(os.Environ(), "GOMAXPROCS=2"),
		stdio: [3]*os.File{in, out, os.Stderr}, extra: given[2:],
		limits: cgroup.Limits{MilliCores: c.resources.MilliCores},
	}, given)
}

// run sees a process and its family through to their end. It closes the files
// that are given to them as soon as they have their copies.
func (c *Container) run(ctx context.Context, r role, l launch, given []*os.File) error {
	defer closeAll(given)
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	if err := c.enter(r, abort); err != nil {
		return err
	}
	defer c.leave(r)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	p, err := c.spawn(l)
	if err != nil {
		return err
	}
	closeAll(given)
	c.setFamily(r, p.family)
	p.release()

	var exitErr error
	exited := make(chan struct{})
	go func() {
		exitErr = p.cmd.Wait()
		close(exited)
	}()
	if err := p.watch(ctx, exited); err != nil {
		abort(err)
	}
	c.setFamily(r, nil)
	killErr := p.kill()
	<-exited

	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case exitErr != nil:
		return exitError(exitErr)
	}
	return killErr
}

// watch returns when the process has exited, ctx has ended or, with an error,
// the family has broken a limit.
func (p *process) watch(ctx context.Context, exited <-chan struct{}) error {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for {
		select {
		case <-exited:
			return p.breach()
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		p.lowerSession()
		if err := p.breach(); err != nil {
			return err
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
