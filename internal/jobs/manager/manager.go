// Package manager owns jobs from submission to their end: it plans their tasks,
// gets containers for them, has agents run them, and journals every attempt, so
// that a new leader redoes only what was not committed.
package manager

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/fault"
	sqlplanner "github.com/fallow/fallow/internal/jobs/sql/planner"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxActive = 2000 // jobs that have not ended, rationed among their owners
	maxEnded  = 1000 // jobs remembered after that
)

// Files is what the manager needs of storage, within its own transactions.
type Files interface {
	// Alone reports whether all that who can name is in v.
	Alone(v *journal.View, who auth.Identity) bool
	// Blocks returns, for each file that pattern names, a split for each block. An
	// empty file has one.
	Blocks(v *journal.View, who auth.Identity, pattern string) ([][]*record.Split, error)
	CheckRead(v *journal.View, who auth.Identity, path string) error
	CheckOutput(v *journal.View, who auth.Identity, path string, overwrite bool) error

	// Digests and Real are those of catalog.State.
	Digests(v *journal.View, who auth.Identity, path string) (map[string]uint64, error)
	Real(v *journal.View, path string) string
	// Inheritance returns the group and the coding that things would get in a folder at path.
	Inheritance(v *journal.View, who auth.Identity, path string) *record.Inode

	// CheckHere fails with fault.ErrElsewhere if changes, or the tables that they rely on,
	// concern another subcluster, and with fault.ErrMoving while they are frozen.
	CheckHere(v *journal.View, who auth.Identity, changes []*record.Change, tables []string) error
	// Apply makes changes that have passed that.
	Apply(tx *journal.Tx, who auth.Identity, changes []*record.Change) error

	// Home returns the path of a job's private folder.
	Home(job uint64) string
	MakeHome(tx *journal.Tx, who auth.Identity, job uint64) error
	// Remove removes that, or a folder in it.
	Remove(tx *journal.Tx, dir string) error
	// MakeFolder makes a folder with an Inheritance, unless that is nil.
	MakeFolder(tx *journal.Tx, who auth.Identity, dir string, like *record.Inode) error
	Move(tx *journal.Tx, who auth.Identity, from, to string, overwrite bool) error
	// Take moves a folder from outside into one that Remove will remove. It fails with
	// fault.ErrElsewhere, as does Share, if the folder has to stay where it is.
	Take(tx *journal.Tx, who auth.Identity, from, to string) error
	// Touch makes an empty file.
	Touch(tx *journal.Tx, who auth.Identity, path string) error
	// Unreadable returns the names of the files in dir that need a node that is gone.
	Unreadable(v *journal.View, dir string, gone func(*inventory.Node) bool) []string

	// Shared returns the path to which Share moves a folder that several jobs read.
	Shared(number uint64) string
	Share(tx *journal.Tx, who auth.Identity, from string, number uint64) error
	RemoveShared(tx *journal.Tx, number uint64) error
}

// Config is what a Manager works with.
type Config struct {
	Journal    *journal.Journal
	Files      Files
	Federation Federation
	Scheduler  *scheduler.Service
	Nodes      *inventory.Inventory
	Catalog    *catalog.Catalog
	Authority  *auth.Authority
	Address    string // this server's
	Logger     *slog.Logger
}

// A Manager serves the jobs of one term.
type Manager struct {
	wire.UnimplementedJobsServer
	Config
	wake   chan struct{}
	review chan struct{} // ready when a schedule may have something to do
	vacant chan struct{} // ready when a lodging may have lost its last sharer
	opened time.Time
	lostAt atomic.Pointer[time.Time] // when a node or its disk last went away

	postponed sync.Map // from the number of a schedule to its postponement

	planners sqlplanner.Pool
	planning sync.Map // from the number in the credential of a planner at work to its user

	mu      sync.Mutex
	active  map[uint64]*run
	pending []*run // active, but not yet started by Run
}

// Open tells the scheduler of the queues and of past runs, and finds the jobs
// that had not ended. Run carries on with them.
func Open(cfg Config) (*Manager, error) {
	m := &Manager{Config: cfg, wake: make(chan struct{}, 1), review: make(chan struct{}, 1), vacant: make(chan struct{}, 1), active: map[uint64]*run{}, opened: time.Now()}
	m.lostAt.Store(&m.opened)
	m.Nodes.Observe(func(e inventory.Event) {
		if e.Reimaged() || e.Old.State != e.New.State && e.New.State != inventory.Live {
			m.lostAt.Store(new(time.Now()))
		}
	})
	return m, cfg.Journal.View(func(v *journal.View) error {
		for _, q := range queues(v) {
			m.Scheduler.SetQueue(q)
		}
		for key, job := range journal.Scan[record.Job](v, record.Jobs) {
			if !ended(job) {
				m.admit(key.NumAfter(record.Jobs), job)
			}
			m.recordRun(job)
		}
		return nil
	})
}

// Run runs jobs until ctx ends. It fails only if the journal does.
func (m *Manager) Run(ctx context.Context) error {
	var runs sync.WaitGroup
	defer m.planners.Close()
	defer runs.Wait()
	term, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	runs.Go(func() { fail(m.keepSchedules(term)) })
	runs.Go(func() { fail(m.expireAnswers(term)) })
	runs.Go(func() { fail(m.clearLodgings(term)) })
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

func (m *Manager) run(job uint64) *run {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.active[job]
}

func (m *Manager) admit(job uint64, rec *record.Job) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := newRun(m, job, rec.Owner)
	if r.ownPaths = rec.OwnPaths; rec.Dismissed {
		r.dismiss()
	}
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

func idOf(number uint64) string { return idPrefix + record.FormatSerial(number) }

// numberOf returns 0, which no job has, if id is not one.
func numberOf(id string) uint64 { return record.ParseSerial(strings.TrimPrefix(id, idPrefix)) }

func ended(job *record.Job) bool {
	return job.State != record.Job_QUEUED && job.State != record.Job_RUNNING
}
