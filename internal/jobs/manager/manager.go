// Package manager owns jobs from submission to their end: it plans their tasks,
// gets containers for them, has agents run them, and journals every attempt, so
// that a new leader redoes only what was not committed.
package manager

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxActive = 1000 // jobs that have not ended
	maxEnded  = 1000 // jobs remembered after that
)

// Files is what the manager needs of storage, within its own transactions.
type Files interface {
	// Blocks returns a split for each block of the files that pattern names.
	Blocks(v *journal.View, who auth.Identity, pattern string) ([]*record.Split, error)
	CheckOutput(v *journal.View, who auth.Identity, path string, overwrite bool) error

	// Home returns the path of a job's private folder.
	Home(job uint64) string
	MakeHome(tx *journal.Tx, who auth.Identity, job uint64) error
	RemoveHome(tx *journal.Tx, job uint64) error
	// MakeFolder makes a folder for what will be moved to destination, if any.
	MakeFolder(tx *journal.Tx, who auth.Identity, dir, destination string) error
	Move(tx *journal.Tx, who auth.Identity, from, to string, overwrite bool) error
}

// Config is what a Manager works with.
type Config struct {
	Journal   *journal.Journal
	Files     Files
	Scheduler *scheduler.Service
	Nodes     *inventory.Inventory
	Authority *auth.Authority
	Logger    *slog.Logger
}

// A Manager serves the jobs of one term.
type Manager struct {
	wire.UnimplementedJobsServer
	Config
	wake chan struct{}

	mu      sync.Mutex
	active  map[uint64]*run
	pending []*run // active, but not yet started by Run
}

// Open tells the scheduler of the queues and of past runs, and finds the jobs
// that had not ended. Run carries on with them.
func Open(cfg Config) (*Manager, error) {
	m := &Manager{Config: cfg, wake: make(chan struct{}, 1), active: map[uint64]*run{}}
	return m, cfg.Journal.View(func(v *journal.View) error {
		for _, q := range queues(v) {
			m.Scheduler.SetQueue(q)
		}
		for key, job := range journal.Scan[record.Job](v, record.Jobs) {
			if !ended(job) {
				m.admit(key.NumAfter(record.Jobs))
			}
			m.recordRun(job)
		}
		return nil
	})
}

// Run runs jobs until ctx ends. It fails only if the journal does.
func (m *Manager) Run(ctx context.Context) error {
	var runs sync.WaitGroup
	defer runs.Wait()
	term, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	for {
		select {
		case <-term.Done():
			if ctx.Err() != nil {
				return nil
			}
			return context.Cause(term)
		case <-m.wake:
		}
		m.mu.Lock()
		pending := m.pending
		m.pending = nil
		m.mu.Unlock()
		for _, r := range pending {
			runs.Go(func() {
				if err := r.execute(term); err != nil {
					fail(err)
				}
			})
		}
	}
}

// Active reports whether a job has yet to end, and so whether its credential is good.
func (m *Manager) Active(job uint64) bool { return m.run(job) != nil }

func (m *Manager) run(job uint64) *run {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.active[job]
}

func (m *Manager) admit(job uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := newRun(m, job)
	m.active[job], m.pending = r, append(m.pending, r)
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *Manager) retire(job uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.active, job)
}

// Submit implements wire.JobsServer.
func (m *Manager) Submit(ctx context.Context, req *wire.SubmitRequest) (*wire.JobRef, error) {
	who := auth.Caller(ctx)
	job, err := spec.Parse(req.File, req.Spec)
	if err != nil {
		return nil, err
	}
	if err := override(job, req); err != nil {
		return nil, err
	}
	spare := m.spare()
	var earlier *wire.JobRef
	var planned []stagePlan
	err = m.Journal.View(func(v *journal.View) (err error) {
		// The first try's job may have run already, and spoilt the checks.
		if ref, ok := journal.Recall[wire.JobRef](ctx, v); ok {
			earlier = ref
			return nil
		}
		planned, err = plan(v, m.Files, who, job, int(spare.MilliCores/1000))
		return err
	})
	if err != nil || earlier != nil {
		return earlier, err
	}

	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.JobRef, error) {
		m.mu.Lock()
		full := len(m.active) >= maxActive
		m.mu.Unlock()
		if full {
			return nil, fault.Newf(fault.ErrBusy, "%d jobs are queued or running, which is the limit; try again when some have ended", maxActive)
		}
		if err := checkQueue(tx.View, job, spare); err != nil {
			return nil, err
		}
		number := tx.Next("job")
		rec := &record.Job{
			Version: 1, Name: job.Name, Owner: who.Name, Groups: who.Groups, Admin: who.Admin,
			Queue: job.Queue, Priority: int32(job.Priority), Submitted: time.Now().UnixNano(),
		}
		for i, p := range planned {
			rec.Stages = append(rec.Stages, &record.Stage{Name: job.Stages[i].Name, Tasks: uint32(p.tasks), Output: job.Stages[i].Output})
			for task, split := range p.splits {
				tx.Put(record.Splits.Num(number).Num(uint64(i)).Num(uint64(task)), split)
			}
		}
		tx.Put(record.Jobs.Num(number), rec)
		tx.Put(record.Specs.Num(number), &record.Spec{File: req.File, Text: req.Spec})
		tx.OnCommit(func() { m.admit(number) })
		return &wire.JobRef{Id: idOf(number)}, newLayout(m.Files, number, job, rec).prepare(tx)
	})
}

// override gives a job the queue and priority that it was submitted with.
func override(job *spec.Job, req *wire.SubmitRequest) error {
	if req.Queue != "" {
		job.Queue, job.QueueLine = req.Queue, 0
	}
	job.Queue = cmp.Or(job.Queue, scheduler.DefaultQueue)
	if p := req.Priority; p != nil {
		if *p < -spec.MaxPriority || *p > spec.MaxPriority {
			return fault.Newf(fs.ErrInvalid, "the priority is %d, but must be from %d to %d", *p, -spec.MaxPriority, spec.MaxPriority)
		}
		job.Priority = int(*p)
	}
	return nil
}

// spare returns the most that the tenants could leave: what the nodes have
// beyond their reserves. Silent nodes count, as all are after a restart.
func (m *Manager) spare() (sum tenancy.Resources) {
	for _, n := range m.Nodes.Nodes() {
		if n.State != inventory.Dead {
			beyond := func(capacity int64) int64 { return int64(math.Ceil(float64(capacity) * (1 - n.Reserve))) }
			sum = sum.Add(tenancy.Resources{MilliCores: beyond(n.Capacity.MilliCores), Memory: beyond(n.Capacity.Memory)})
		}
	}
	return sum
}

// Cancel implements wire.JobsServer.
func (m *Manager) Cancel(ctx context.Context, req *wire.JobRef) (*wire.Empty, error) {
	number, _, err := m.read(ctx, req.Id)
	if err != nil {
		return nil, err
	}
	if r := m.run(number); r != nil {
		r.stop(errCancelled)
		select {
		case <-r.ended:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	_, job, err := m.read(ctx, req.Id)
	if err == nil && job.State != record.Job_CANCELLED {
		err = fault.Newf(fs.ErrInvalid, "%s has already %s", idOf(number), jobState(job.State))
	}
	return &wire.Empty{}, err
}

var errCancelled = errors.New("the job was cancelled")

const idPrefix = "job-"

func idOf(number uint64) string { return idPrefix + strconv.FormatUint(number, 10) }

// numberOf returns 0, which no job has, if id is not one.
func numberOf(id string) uint64 {
	number, _ := strconv.ParseUint(strings.TrimPrefix(id, idPrefix), 10, 63)
	return number
}

func ended(job *record.Job) bool {
	return job.State != record.Job_QUEUED && job.State != record.Job_RUNNING
}
