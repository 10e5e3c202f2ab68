package manager

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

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
	*outlook
	blocks  map[string][]*record.Split // of each file that it has listed
	listed  map[string][]*record.Piece // by pattern
	failure error                      // the first, which the planner may not have been told
}

func (s *survey) Table(name string) *record.Table {
	t, err := s.outlook.Table(name)
	s.failure = cmp.Or(s.failure, err)
	return t
}

func (s *survey) Tables() []*record.Table {
	tables, err := s.allTables()
	s.failure = cmp.Or(s.failure, err)
	return tables
}

func (s *survey) List(pattern string) (files []*record.Piece, err error) {
	found, err := s.Blocks(pattern)
	for _, blocks := range found {
		first := blocks[0].Pieces[0]
		s.blocks[first.Path], files = blocks, append(files, first)
	}
	if s.listed[pattern] = files; errors.Is(err, fault.ErrUnavailable) {
		s.failure = cmp.Or(s.failure, err)
	}
	return files, err
}

// confirm stands in for a snapshot. It fails if files that the plan replaces are no longer
// as they were listed, since its expectations would then cover rows that it has not read.
func (s *survey) confirm(plan *record.Plan) error {
	cleared := slices.DeleteFunc(slices.Clone(plan.Changes), func(c *record.Change) bool { return !catalog.Clears(c) })
	if s.view != nil || len(cleared) == 0 {
		return nil
	}
	replaced := func(files []*record.Piece) map[uint64]int64 {
		sizes := map[uint64]int64{}
		for _, f := range files {
			if slices.ContainsFunc(cleared, func(c *record.Change) bool { return strings.HasPrefix(s.Real(f.Path)+"/", s.Real(c.Path)+"/") }) {
				sizes[f.File] = f.FileSize
			}
		}
		return sizes
	}
	again := &survey{outlook: s.outlook, blocks: map[string][]*record.Split{}, listed: map[string][]*record.Piece{}}
	for pattern, files := range s.listed {
		now, _ := again.List(pattern) // what cannot be listed has changed, or was not there
		if !maps.Equal(replaced(files), replaced(now)) {
			return cmp.Or(again.failure, fault.Newf(fault.ErrUnavailable, "%s has changed while the script was planned", pattern))
		}
	}
	return again.failure
}

// compile gives a SQL job its stages, and returns the blocks of the files that they read.
func (m *Manager) compile(ctx context.Context, v *journal.View, o *outlook, s *submission) (map[string][]*record.Split, error) {
	credential, revoke, err := m.lend(s.who)
	if err != nil {
		return nil, err
	}
	defer revoke()
	room := s.spare
	if q, ok := findQueue(v, s.job.Queue); ok {
		limit := q.Limit.Of(room)
		room = tenancy.Resources{MilliCores: min(room.MilliCores, limit.MilliCores), Memory: min(room.Memory, limit.Memory)}
	}
	cluster := &survey{outlook: o, blocks: map[string][]*record.Split{}, listed: map[string][]*record.Piece{}}
	s.script, err = m.planners.Plan(ctx, cluster, &sqlplanner.Request{
		Spec: s.text, Slot: s.timing.GetSlot(), Owner: s.who.Name, Credential: credential.Marshal(), Spare: room,
	})
	if err := cmp.Or(cluster.failure, err); err != nil {
		return nil, err
	}
	s.job.Adopt(s.script)
	if err := catalog.Survey(o, s.script); err != nil {
		return nil, err
	}
	return cluster.blocks, cluster.confirm(s.script)
}

var errRehearsal = errors.New("it was only a rehearsal")

// rehearse reports why a script's changes would be refused if it ended now.
func (m *Manager) rehearse(ctx context.Context, s *submission) error {
	if len(s.script.GetChanges()) == 0 {
		return nil
	}
	var refusal error
	s.spared = m.spared(ctx, s.who, s.script.Changes)
	if err := m.Journal.Update(ctx, func(tx *journal.Tx) error {
		refusal = m.makeHere(tx, s.who, s.script, s.script.Changes, s.spared)
		return errRehearsal
	}); !errors.Is(err, errRehearsal) {
		return err
	} else if !errors.Is(refusal, errAbroad) && !errors.Is(refusal, fault.ErrMoving) {
		return refusal
	}
	changes, err := catalog.Resolve(&outlook{m: m, ctx: ctx, who: s.who}, s.who, s.script.Expectations, s.script.Changes)
	if err != nil {
		return err
	}
	return m.Federation.Rehearse(ctx, s.who, changes)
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
	} else if s.referral != nil {
		return &wire.AnswerList{Referral: s.referral}, nil
	} else if len(s.script.Fragments)+len(s.script.Changes) == 0 {
		return answersOf(s.script, nil), nil
	}
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.AnswerList, error) {
		if len(s.script.Fragments) == 0 {
			who, err := directory.Identify(tx.View, s.who)
			if err == nil {
				err = m.makeHere(tx, who, s.script, s.script.Changes, s.spared)
			}
			// It takes a job, if only one without stages, to see changes through elsewhere.
			if !errors.Is(err, errAbroad) {
				return answersOf(s.script, nil), err
			}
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
