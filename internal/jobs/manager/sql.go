package manager

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/jobs/sql/catalog"
	sqlplanner "github.com/fallow/fallow/internal/jobs/sql/planner"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// plannerJobs starts the numbers that planners' credentials have in place of a job's.
const plannerJobs = 1 << 62

// withParameters fills in what a SQL script has been submitted with.
func withParameters(text *record.Spec, req *wire.SubmitRequest) (err error) {
	text.Parameters, text.Settings = map[string]string{}, req.Settings
	for name, p := range req.Parameters {
		if text.Parameters[name], err = script.Constant(p.Text, p.GetType()); err != nil {
			return fault.Newf(fs.ErrInvalid, "parameter %.100q: %v", name, err)
		}
	}
	return nil
}

// A survey is the cluster as a submission's planner sees it.
type survey struct {
	view   *journal.View
	files  Files
	who    auth.Identity
	blocks map[string][]*record.Split // of each file that it has listed
}

func (s *survey) Table(name string) *record.Table { return catalog.Get(s.view, name) }
func (s *survey) Tables() []*record.Table         { return catalog.List(s.view) }

func (s *survey) List(pattern string) (files []*record.Piece, err error) {
	found, err := s.files.Blocks(s.view, s.who, pattern)
	for _, blocks := range found {
		first := blocks[0].Pieces[0]
		s.blocks[first.Path], files = blocks, append(files, first)
	}
	return files, err
}

// compile gives a SQL job its stages, and returns the blocks of the files that they read.
func (m *Manager) compile(ctx context.Context, v *journal.View, s *submission) (map[string][]*record.Split, error) {
	who := auth.Identity{Role: auth.Job, Name: s.who.Name, Job: plannerJobs + rand.Uint64N(plannerJobs)}
	credential, err := m.Authority.Issue(who, m.Address)
	if err != nil {
		return nil, err
	}
	m.planning.Store(who.Job, who.Name)
	defer m.planning.Delete(who.Job)
	room := s.spare
	if q, ok := findQueue(v, s.job.Queue); ok {
		limit := q.Limit.Of(room)
		room = tenancy.Resources{MilliCores: min(room.MilliCores, limit.MilliCores), Memory: min(room.Memory, limit.Memory)}
	}
	cluster := &survey{v, m.Files, s.who, map[string][]*record.Split{}}
	s.script, err = m.planners.Plan(ctx, cluster, &sqlplanner.Request{
		Spec: s.text, Slot: s.timing.GetSlot(), Owner: s.who.Name, Credential: credential.Marshal(), Spare: room,
	})
	if err != nil {
		return nil, err
	}
	s.job.Adopt(s.script)
	return cluster.blocks, catalog.Survey(v, m.Files, s.who, s.script)
}

var errRehearsal = errors.New("it was only a rehearsal")

// rehearse reports why a script's changes would be refused if it ended now.
func (m *Manager) rehearse(ctx context.Context, s *submission) error {
	if len(s.script.GetChanges()) == 0 {
		return nil
	}
	var refusal error
	if err := m.Journal.Update(ctx, func(tx *journal.Tx) error {
		refusal = catalog.Apply(tx, m.Files, s.who, s.script, nil)
		return errRehearsal
	}); !errors.Is(err, errRehearsal) {
		return err
	}
	return refusal
}

// Query implements wire.JobsServer.
func (m *Manager) Query(ctx context.Context, req *wire.SubmitRequest) (*wire.AnswerList, error) {
	s, err := m.receive(ctx, req, spec.ParseSQL)
	if err != nil {
		return nil, err
	} else if s.job.Schedule != nil {
		return nil, fault.Newf(fs.ErrInvalid, "%s has a SCHEDULE; submit it with `fallow job run`", req.File)
	}
	if earlier, err := prepare[wire.AnswerList](ctx, m, s); err != nil || earlier != nil {
		return earlier, err
	} else if len(s.script.Fragments)+len(s.script.Changes) == 0 {
		return answersOf(s.script, nil), nil
	}
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.AnswerList, error) {
		if len(s.script.Fragments) == 0 {
			who, err := directory.Identify(tx.View, s.who)
			if err := cmp.Or(err, checkHere(tx.View, m.Files, who, s.writes())); err != nil {
				return nil, err
			}
			return answersOf(s.script, nil), catalog.Apply(tx, m.Files, who, s.script, nil)
		}
		number, err := m.create(tx, s)
		return answersOf(s.script, &layout{files: m.Files, number: number}), err
	})
}

// answersOf needs no layout if the plan has no job.
func answersOf(plan *record.Plan, l *layout) *wire.AnswerList {
	list := &wire.AnswerList{Settings: plan.Settings}
	if l != nil {
		list.Job = idOf(l.number)
	}
	for _, a := range plan.Answers {
		answer := &wire.Answer{Rows: a.Rows, Ordered: a.Ordered}
		for i, c := range a.Columns {
			answer.Columns = append(answer.Columns, &wire.AnswerColumn{Name: c.Name, Type: c.Type, Nested: a.Nested[i]})
		}
		for _, o := range a.Origins {
			answer.Folders = append(answer.Folders, &wire.AnswerFolder{Path: l.exported(o), Stage: o.Fragment})
		}
		list.Answers = append(list.Answers, answer)
	}
	return list
}

// answerLife is how long the answers of a job are kept for somebody to fetch.
const answerLife = 24 * time.Hour

// Answers implements wire.JobsServer.
func (m *Manager) Answers(ctx context.Context, req *wire.JobRef) (list *wire.AnswerList, err error) {
	err = m.view(ctx, req.Id, func(v *journal.View, number uint64, job *record.Job) error {
		plan := new(record.Plan)
		v.Get(record.Plans.Num(number), plan)
		l := &layout{files: m.Files, number: number}
		if job.State == record.Job_SUCCEEDED && l.storesAnswers(v, plan) && !v.Has(record.Answers.Num(number)) {
			return fault.Newf(fs.ErrNotExist, "the answers of %s have been read, or are more than a day old, and are no longer kept", req.Id)
		}
		list = answersOf(plan, l)
		return nil
	})
	return list, err
}

// storesAnswers reports whether any rows of a job that has succeeded are in files.
func (l *layout) storesAnswers(v *journal.View, plan *record.Plan) bool {
	for _, a := range plan.GetAnswers() {
		for _, o := range a.Origins {
			if !v.Has(enclosedAnswers(l.number).Str(l.exported(o))) {
				return true
			}
		}
	}
	return false
}

// DiscardAnswers implements wire.JobsServer.
func (m *Manager) DiscardAnswers(ctx context.Context, req *wire.JobRef) (*wire.Empty, error) {
	number, _, err := m.read(ctx, req.Id)
	if err != nil {
		return nil, err
	}
	return &wire.Empty{}, m.Journal.Update(ctx, func(tx *journal.Tx) error { return m.discardAnswers(tx, number) })
}

func (m *Manager) discardAnswers(tx *journal.Tx, job uint64) error {
	if !tx.Has(record.Answers.Num(job)) {
		return nil
	}
	tx.Delete(record.Answers.Num(job))
	return m.Files.Remove(tx, m.Files.Home(job))
}

// expireAnswers discards old answers, and those of jobs that are forgotten, until ctx
// ends or the journal fails.
func (m *Manager) expireAnswers(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Minute):
		}
		err := m.Journal.Update(ctx, func(tx *journal.Tx) (err error) {
			var expired []uint64
			for key, ended := range journal.Scan[record.Number](tx.View, record.Answers) {
				if job := key.NumAfter(record.Answers); time.Since(timeOf(int64(ended.Value))) > answerLife || !tx.Has(record.Jobs.Num(job)) {
					expired = append(expired, job)
				}
			}
			for _, job := range expired {
				err = errors.Join(err, m.discardAnswers(tx, job))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
}
