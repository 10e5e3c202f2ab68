// Package runner runs attempts on one node: it feeds a command its input, stores
// its output, and gives way when the node's tenant needs the room.
package runner

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/jobs/stream"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// admissionWait covers the time that a cancelled attempt takes to leave, since
// the server gives its room away at once.
const admissionWait = 2 * time.Second

// Config is what a Runner works with.
type Config struct {
	Node    *auth.Credential
	Runtime *container.Runtime
	Guard   *tenancy.Guard // which the Runner's lock guards
	Disks   *stream.Disks
	Blocks  transfer.Handler // serves the node's own
	Lend    chunk.Lender     // opens them for tasks of SQL
}

// A Runner serves one node.
type Runner struct {
	wire.UnimplementedTasksServer
	Config
	admitted chan struct{}
	shelf    shelf
	streams  sync.Map // from an id to its *stream.Stream

	mu       sync.Mutex
	headroom tenancy.Resources
	quota    quota
	slots    []*slot
	lastID   uint64
}

// A slot is the room that one attempt holds.
type slot struct {
	tenancy.Running
	attempt *attempt
	ctx     context.Context // the attempt's
	end     context.CancelCauseFunc
}

// An eviction is the reason why an attempt had to make way.
type eviction string

func (e eviction) Error() string { return string(e) }

// New returns a runner that has no room until Step is called.
func New(cfg Config) *Runner {
	return &Runner{Config: cfg, shelf: shelf{runtime: cfg.Runtime, lend: cfg.Lend}, admitted: make(chan struct{}, 1)}
}

// Step pauses, resumes, closes and evicts attempts to suit the tenant's use.
func (r *Runner) Step(now time.Time, usage tenancy.Usage) tenancy.Verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	// Those on their way out hold their room, but are not judged again.
	staying := slices.DeleteFunc(slices.Clone(r.slots), func(s *slot) bool { return s.ctx.Err() != nil })
	running := make([]tenancy.Running, len(staying))
	for i, s := range staying {
		s.Closing = s.attempt.closing()
		running[i] = s.Running
	}
	v := r.Guard.Step(now, usage, running)
	r.headroom = v.Headroom
	var need int64
	for _, s := range staying {
		switch {
		case slices.Contains(v.Evict, s.ID):
			s.end(eviction(v.Reason))
		case slices.Contains(v.Throttle, s.ID):
			s.attempt.box.Throttle(true)
		case slices.Contains(v.Close, s.ID):
			s.attempt.makeWay(v.Reason)
			fallthrough
		default:
			s.attempt.box.Throttle(false)
			need += s.Resources.MilliCores
		}
	}
	if len(v.Evict) > 0 || usage.Pressure {
		r.shelf.expire()
	}
	spare := v.Memory
	for _, s := range r.slots {
		spare -= s.Resources.Memory
	}
	r.shelf.trim(spare)
	if r.quota.follow(now, v.Quota, min(need, v.Quota)) {
		r.Runtime.SetQuota(v.Quota)
	}
	return v
}

// Occupied reports whether any attempt holds room on the node.
func (r *Runner) Occupied() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.slots) > 0
}

// Admitted returns a channel that is ready if an attempt has been given room
// since it was last read.
func (r *Runner) Admitted() <-chan struct{} { return r.admitted }

// admit waits a moment for room for s.
func (r *Runner) admit(ctx context.Context, s *slot) error {
	for wait := backoff.For(admissionWait); ; {
		r.mu.Lock()
		running := make([]tenancy.Running, len(r.slots))
		for i, other := range r.slots {
			running[i] = other.Running
		}
		fits := r.Guard.Admits(s.Running, running, r.headroom)
		if fits {
			r.lastID++
			s.ID, s.Started = r.lastID, time.Now()
			r.slots = append(r.slots, s)
		}
		r.mu.Unlock()
		if fits {
			select {
			case r.admitted <- struct{}{}:
			default:
			}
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
	r.slots = slices.DeleteFunc(r.slots, func(other *slot) bool { return other == s })
}

// Run implements wire.TasksServer.
func (r *Runner) Run(task *wire.Task, events wire.Tasks_RunServer) error {
	a := &attempt{task: task, node: r.Node.Identity.Name, sendLog: func(text []byte) {
		_ = events.Send(&wire.TaskEvent{Log: text}) // a failure ends the call's context too
	}}
	result := a.result(r.run(events.Context(), a))
	if cause := events.Context().Err(); cause != nil {
		return cause
	}
	return events.Send(&wire.TaskEvent{Result: result})
}

func (r *Runner) run(ctx context.Context, a *attempt) (err error) {
	cred, err := r.Node.As(a.task.Certificate, a.task.Key)
	if err != nil {
		return err
	}
	if a.feeder, err = r.feeder(a.task); err != nil {
		return err
	}
	s := &slot{attempt: a}
	s.Job, s.Resources = a.task.JobNumber, tenancy.Resources{MilliCores: a.task.Resources.GetMilliCores(), Memory: a.task.Resources.GetMemory()}
	spec, analyst := container.Spec{Job: s.Job, Resources: s.Resources}, ""
	if a.task.Program != nil {
		analyst = cred.Identity.Name
	} else if a.task.CopyTo == "" {
		spec.Files = map[string][]byte{credentialFile: cred.Marshal()}
	}
	if a.box, err = r.shelf.get(spec, analyst); err != nil {
		return err
	}
	defer func() {
		if err == nil {
			r.shelf.put(a.box)
		} else {
			a.box.close()
		}
	}()

	s.ctx, s.end = context.WithCancelCause(ctx)
	ctx = s.ctx
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer s.end(nil)
	if err := r.admit(ctx, s); err != nil {
		return err
	}
	defer r.leave(s)

	watcher.Go(func() { s.end(a.box.WatchScratch(ctx)) })
	if timeout := time.Duration(a.task.Timeout); timeout > 0 {
		defer time.AfterFunc(timeout, func() { s.end(fmt.Errorf("it ran for longer than its timeout of %v", timeout)) }).Stop()
	}
	if err = a.run(ctx, cred); err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
