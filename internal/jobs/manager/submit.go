package manager

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math"
	"time"

	"github.com/fallow/fallow/internal/audit"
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
	s, err := m.receive(ctx, req, spec.Parse)
	switch {
	case err != nil:
		return nil, err
	case s.job.Schedule != nil && s.choose:
		return m.referSchedule(ctx, s)
	case s.job.Schedule != nil:
		return m.register(ctx, s)
	}
	if earlier, err := prepare[wire.JobRef](ctx, m, s); err != nil || earlier != nil {
		return earlier, err
	} else if s.referral != nil {
		return &wire.JobRef{Referral: s.referral}, nil
	}
	return m.start(ctx, s)
}

func (m *Manager) start(ctx context.Context, s *submission) (*wire.JobRef, error) {
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.JobRef, error) {
		number, err := m.create(tx, s)
		return &wire.JobRef{Id: idOf(number), Lodged: s.text.Lodging != 0}, err
	})
}

func (m *Manager) receive(ctx context.Context, req *wire.SubmitRequest, parse func(string, []byte) (*spec.Job, error)) (*submission, error) {
	job, err := parse(req.File, req.Spec)
	if err != nil {
		return nil, err
	}
	s := &submission{who: auth.Caller(ctx), job: job, text: &record.Spec{File: req.File, Text: req.Spec, Shipped: req.Shipped, Sql: job.Script != nil}}
	// The first subcluster's own paths are the federation's.
	s.who.Federated, s.choose, s.firm = s.who.Federated || m.Federation.First(), req.Choose, req.Firm
	if !s.text.Sql && len(req.Parameters)+len(req.Settings) > 0 {
		return nil, fault.Newf(fs.ErrInvalid, "%s is not a SQL script, and so has no parameters or settings", req.File)
	}
	return s, cmp.Or(override(job, req), withParameters(s.text, req))
}

func parseSpec(text *record.Spec) (*spec.Job, error) {
	if text.Sql {
		return spec.ParseSQL(text.File, text.Text)
	}
	return spec.Parse(text.File, text.Text)
}

// prepare plans a submission, unless an earlier try of its call has a reply. That one's
// job may have run already, and spoilt the checks.
func prepare[T any, M journal.Message[T]](ctx context.Context, m *Manager, s *submission) (earlier M, err error) {
	err = m.Journal.View(func(v *journal.View) error {
		if reply, ok := journal.Recall[T, M](ctx, v); ok {
			earlier = reply
			return nil
		}
		return m.plan(ctx, v, s)
	})
	if err != nil || earlier != nil {
		return earlier, err
	}
	if s.referral, err = m.refer(s); err != nil || s.referral != nil {
		return nil, err
	}
	audit.Touch(ctx, s.writes()...)
	return nil, m.rehearse(ctx, s)
}

// A submission is a job that has no number yet.
type submission struct {
	who  auth.Identity
	job  *spec.Job
	text *record.Spec
	// timing is set for a schedule's job, and by plan for one with a deadline.
	timing *record.Timing
	// These are the request's, and what has come of them.
	choose, firm bool
	referral     *wire.Referral

	// Set by plan.
	plans       []stagePlan
	spare       tenancy.Resources
	script      *record.Plan             // if it is SQL
	spared      []*record.Table          // see outlook; set by rehearse
	homes       map[uint64]string        // see outlook
	inheritance map[string]*record.Inode // likewise
}

// writes returns the paths and tables that a planned job is to change.
func (s *submission) writes() (names []string) {
	for _, c := range s.script.GetChanges() {
		names = append(names, c.Path)
	}
	for _, stage := range s.job.Stages {
		if stage.Output != "" {
			names = append(names, stage.Output)
		}
	}
	return names
}

// plan does the part of a submission that may take long, and so holds up no update.
func (m *Manager) plan(ctx context.Context, v *journal.View, s *submission) (err error) {
	s.spare = m.spare()
	o := m.outlook(ctx, v, s.who)
	p := &planner{files: o, job: s.job, cores: s.spare.MilliCores}
	if s.job.Script != nil {
		if p.listed, err = m.compile(ctx, v, o, s); err != nil {
			return err
		}
	}
	err = cmp.Or(p.checkFiles(s.text.Shipped), p.plan(), m.planStart(v, s))
	if s.plans, s.homes = p.plans, o.homes; err == nil {
		s.inheritance, err = o.inheritance(destinations(s.job))
	}
	return err
}

// create records a planned job, which starts once tx is durable.
func (m *Manager) create(tx *journal.Tx, s *submission) (number uint64, err error) {
	if err := m.checkRoom(s.who.Name); err != nil {
		return 0, err
	}
	if err := s.checkSubmitter(tx.View); err != nil {
		return 0, err
	}
	if err := checkQueue(tx.View, s.job, s.spare); err != nil {
		return 0, err
	}
	number = tx.Next("job")
	rec := &record.Job{
		Version: 1, Name: s.job.Name, Owner: s.who.Name,
		Queue: s.job.Queue, Priority: int32(s.job.Priority), Submitted: time.Now().UnixNano(), Timing: s.timing, OwnPaths: !s.who.Federated,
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
	l := newLayout(tx.View, m.Files, number, s.job, rec)
	if err := l.prepare(tx, s.inheritance); err != nil {
		return 0, err
	}
	text := &record.Spec{File: s.text.File, Text: s.text.Text, Sql: s.text.Sql, CopyTo: s.text.CopyTo}
	if s.timing.GetShared() != 0 {
		text.Shipped = s.text.Shipped
	} else if s.text.Shipped != "" {
		text.Shipped = l.shipped()
		if err := m.Files.Take(tx, l.owner, s.text.Shipped, text.Shipped); errors.Is(err, fault.ErrElsewhere) && s.who.Federated {
			s.text.Lodging = lodge(tx, s.who, s.text.Shipped)
			text.Shipped, text.Lodging = s.text.Shipped, s.text.Lodging
		} else if err != nil {
			return 0, err
		}
	}
	tx.Put(record.Jobs.Num(number), rec)
	if tx.Put(record.Specs.Num(number), text); s.script != nil {
		tx.Put(record.Plans.Num(number), s.script)
	}
	tx.OnCommit(func() { m.admit(number, rec) })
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
