package manager

import (
	"cmp"
	"context"
	"io/fs"
	"math"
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

// Submit implements wire.JobsServer.
func (m *Manager) Submit(ctx context.Context, req *wire.SubmitRequest) (*wire.JobRef, error) {
	job, err := spec.Parse(req.File, req.Spec)
	if err != nil {
		return nil, err
	}
	if err := override(job, req); err != nil {
		return nil, err
	}
	s := &submission{who: auth.Caller(ctx), job: job, text: &record.Spec{File: req.File, Text: req.Spec, Shipped: req.Shipped}}
	if job.Schedule != nil {
		return m.register(ctx, s)
	}
	var earlier *wire.JobRef
	err = m.Journal.View(func(v *journal.View) error {
		// The first try's job may have run already, and spoilt the checks.
		if ref, ok := journal.Recall[wire.JobRef](ctx, v); ok {
			earlier = ref
			return nil
		}
		return m.plan(v, s)
	})
	if err != nil || earlier != nil {
		return earlier, err
	}
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.JobRef, error) {
		number, err := m.create(tx, s)
		return &wire.JobRef{Id: idOf(number)}, err
	})
}

// A submission is a job that has no number yet.
type submission struct {
	who  auth.Identity
	job  *spec.Job
	text *record.Spec
	// timing is set for a schedule's job, and by plan for one with a deadline.
	timing *record.Timing

	// Set by plan.
	plans []stagePlan
	spare tenancy.Resources
}

// plan does the part of a submission that may take long, and so holds up no update.
func (m *Manager) plan(v *journal.View, s *submission) error {
	s.spare = m.spare()
	p := &planner{view: v, files: m.Files, who: s.who, job: s.job, cores: s.spare.MilliCores}
	err := cmp.Or(p.checkFiles(s.text.Shipped), p.plan(), m.planStart(v, s))
	s.plans = p.plans
	return err
}

// create records a planned job, which starts once tx is durable.
func (m *Manager) create(tx *journal.Tx, s *submission) (number uint64, err error) {
	m.mu.Lock()
	full := len(m.active) >= maxActive
	m.mu.Unlock()
	if full {
		return 0, fault.Newf(fault.ErrBusy, "%d jobs are queued or running, which is the limit; try again when some have ended", maxActive)
	}
	if err := checkQueue(tx.View, s.job, s.spare); err != nil {
		return 0, err
	}
	number = tx.Next("job")
	rec := &record.Job{
		Version: 1, Name: s.job.Name, Owner: s.who.Name, Groups: s.who.Groups, Admin: s.who.Admin,
		Queue: s.job.Queue, Priority: int32(s.job.Priority), Submitted: time.Now().UnixNano(), Timing: s.timing,
	}
	for i, p := range s.plans {
		table := record.Splits
		if rec.Stages = append(rec.Stages, p.Stage); p.Slice > 0 {
			table = record.Inputs
		}
		for n, split := range p.splits {
			tx.Put(table.Num(number).Num(uint64(i)).Num(uint64(n)), split)
		}
	}
	l := newLayout(m.Files, number, s.job, rec)
	if err := l.prepare(tx); err != nil {
		return 0, err
	}
	text := &record.Spec{File: s.text.File, Text: s.text.Text}
	if s.timing.GetShared() != 0 {
		text.Shipped = s.text.Shipped
	} else if s.text.Shipped != "" {
		text.Shipped = l.shipped()
		if err := m.Files.Move(tx, l.owner, s.text.Shipped, text.Shipped, false); err != nil {
			return 0, err
		}
	}
	tx.Put(record.Jobs.Num(number), rec)
	tx.Put(record.Specs.Num(number), text)
	tx.OnCommit(func() { m.admit(number) })
	return number, nil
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
