// Package runner runs attempts on one node: it feeds a command its input, stores
// its output, and gives way when the node's tenant needs the room.
package runner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// admissionWait covers the time that a cancelled attempt takes to leave, since
// the server gives its room away at once.
const admissionWait = 2 * time.Second

// A Runner serves one node.
type Runner struct {
	wire.UnimplementedTasksServer
	node    *auth.Credential
	runtime *container.Runtime

	mu       sync.Mutex
	guard    *tenancy.Guard
	headroom tenancy.Resources
	held     tenancy.Resources
	slots    []*slot
	lastID   uint64
}

// A slot is the room that one attempt holds.
type slot struct {
	tenancy.Running
	container *container.Container
	evict     context.CancelCauseFunc
}

// An eviction is the reason why an attempt had to make way.
type eviction string

func (e eviction) Error() string { return string(e) }

// New returns a runner for the node with the given credential. It has no room
// until Step is called.
func New(node *auth.Credential, runtime *container.Runtime, guard *tenancy.Guard) *Runner {
	return &Runner{node: node, runtime: runtime, guard: guard}
}

// Step pauses, resumes and evicts attempts to suit the tenant's use.
func (r *Runner) Step(now time.Time, usage tenancy.Usage) tenancy.Verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	running := make([]tenancy.Running, len(r.slots))
	for i, s := range r.slots {
		running[i] = s.Running
	}
	v := r.guard.Step(now, usage, running)
	r.headroom = v.Headroom
	for _, s := range r.slots {
		if slices.Contains(v.Evict, s.ID) {
			s.evict(eviction(v.Reason))
		} else {
			s.container.Throttle(slices.Contains(v.Throttle, s.ID))
		}
	}
	return v
}

// admit waits a moment for room for s.
func (r *Runner) admit(ctx context.Context, s *slot) error {
	for wait := backoff.For(admissionWait); ; {
		r.mu.Lock()
		fits := r.held.Add(s.Resources).Within(r.headroom)
		if fits {
			r.lastID++
			s.ID, s.Started = r.lastID, time.Now()
			r.held, r.slots = r.held.Add(s.Resources), append(r.slots, s)
		}
		r.mu.Unlock()
		if fits {
			return nil
		}
		if !wait.Wait(ctx) {
			return eviction("the tenant took the room before the attempt began")
		}
	}
}

func (r *Runner) leave(s *slot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held = r.held.Sub(s.Resources)
	r.slots = slices.DeleteFunc(r.slots, func(other *slot) bool { return other == s })
}

// Run implements wire.TasksServer.
func (r *Runner) Run(task *wire.Task, events wire.Tasks_RunServer) error {
	a := &attempt{task: task, node: r.node.Identity.Name}
	done := make(chan error, 1)
	go func() { done <- r.run(events.Context(), a) }()

	// A quiet log is sent promptly, a chatty one in ever larger pieces.
	for interval := 100 * time.Millisecond; ; {
		select {
		case err := <-done:
			if cause := events.Context().Err(); cause != nil {
				return cause
			}
			return events.Send(&wire.TaskEvent{Log: a.log.rest(), Result: a.result(err)})
		case <-time.After(interval):
			if text := a.log.take(); len(text) > 0 {
				_ = events.Send(&wire.TaskEvent{Log: text}) // a failure ends the call's context too
				interval = min(2*interval, 5*time.Second)
			}
		}
	}
}

func (r *Runner) run(ctx context.Context, a *attempt) (err error) {
	cred, err := r.node.As(a.task.Certificate, a.task.Key)
	if err != nil {
		return err
	}
	s := new(slot)
	s.Resources = tenancy.Resources{MilliCores: a.task.Resources.GetMilliCores(), Memory: a.task.Resources.GetMemory()}
	s.container, err = r.runtime.Create(container.Spec{
		Job: a.task.JobNumber, Resources: s.Resources, Files: map[string][]byte{credentialFile: cred.Marshal()},
	})
	if err != nil {
		return fmt.Errorf("make a container: %w", err)
	}
	// Whatever cannot be removed now goes when the agent next starts.
	defer func() { _ = s.container.Close() }()

	ctx, s.evict = context.WithCancelCause(ctx)
	defer s.evict(nil)
	if err := r.admit(ctx, s); err != nil {
		return err
	}
	defer r.leave(s)

	if timeout := time.Duration(a.task.Timeout); timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("it ran for longer than its timeout of %v", timeout))
		defer cancel()
	}
	if err = a.run(ctx, cred, s.container); err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (a *attempt) result(err error) *wire.TaskResult {
	result := &wire.TaskResult{Outcome: wire.TaskResult_SUCCEEDED, BytesIn: a.bytesIn, BytesOut: a.bytesOut}
	if err == nil {
		return result
	}
	result.Outcome, result.Error, result.StderrTail = wire.TaskResult_FAILED, wire.Text(err.Error()), a.stderr.lines()
	if exit, ok := errors.AsType[*container.ExitError](err); ok {
		result.ExitStatus = int32(exit.Code)
	}
	// An attempt whose data stays with busy tenants has made way for them too.
	if errors.As(err, new(eviction)) || errors.Is(err, fault.ErrUnavailable) {
		result.Outcome = wire.TaskResult_EVICTED
	}
	return result
}
