package manager

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/catalog"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// A job's output appears in the transaction that ends the job, if all of it is for the job's
// own subcluster. Otherwise it is published through the federation first, whose commit also
// marks the job, after which that can only succeed.

// changes returns what the job does to files and tables if it succeeds.
func (l *layout) changes() (changes []*record.Change) {
	for _, c := range l.spec.Plan.GetChanges() {
		c = proto.CloneOf(c)
		for _, o := range c.Origins {
			c.From = append(c.From, l.exported(o))
		}
		changes = append(changes, c)
	}
	for i, s := range l.spec.Stages {
		if s.Output != "" {
			changes = append(changes, &record.Change{Kind: record.Change_OUTPUT, Path: s.Output, Overwrite: s.Overwrite, From: []string{l.output(i).parts()}})
		}
	}
	return changes
}

// mark adds the empty files that some outputs have.
func (l *layout) mark(tx *journal.Tx) error {
	for i, s := range l.spec.Stages {
		if !s.Marker {
			continue
		} else if err := l.files.Touch(tx, l.owner, l.output(i).parts()+"/_SUCCESS"); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

// explain names the stage whose output has been refused.
func (l *layout) explain(err error) error {
	for _, s := range l.spec.Stages {
		if err != nil && s.Output != "" && strings.HasPrefix(err.Error(), s.Output+": ") {
			return fmt.Errorf("stage %q: output %w", s.Name, err)
		}
	}
	return err
}

// withoutPath undoes the naming of p in an error about a change.
func withoutPath(err error, p string) error {
	if f := wire.NewFault(err); f != nil {
		f.Message = strings.TrimPrefix(f.Message, p+": ")
		return f.Err()
	}
	return nil
}

// spared fetches the tables that commit must not take the files of, if it cannot see them.
func (m *Manager) spared(ctx context.Context, who auth.Identity, changes []*record.Change) []*record.Table {
	if m.Federation.First() || !slices.ContainsFunc(changes, catalog.Clears) {
		return nil
	}
	tables, _ := (&outlook{m: m, ctx: ctx, who: who}).Tables() // writing to paths does not depend on them
	return tables
}

// makeHere makes changes in one transaction. It fails with fault.ErrElsewhere, having done
// nothing, if they concern another subcluster.
func (m *Manager) makeHere(tx *journal.Tx, who auth.Identity, plan *record.Plan, changes []*record.Change, spared []*record.Table) error {
	if err := m.Files.CheckHere(tx.View, who, changes, catalog.Relied(plan)); errors.Is(err, fault.ErrElsewhere) {
		return errAbroad
	} else if err != nil {
		return err
	}
	changes, err := catalog.Resolve(&outlook{m: m, who: who, view: tx.View, spared: spared}, who, plan.GetExpectations(), changes)
	if err != nil {
		return err
	}
	return m.Files.Apply(tx, who, changes)
}

var errAbroad = errors.New("it concerns other subclusters")

// conclude ends a job whose tasks are done, or that has been stopped. It waits for as long as
// a subcluster or a path that the output needs is out of reach.
func (r *run) conclude(term context.Context, lengths *lengths) error {
	ctx, cancel := context.WithCancel(term)
	defer cancel()
	defer context.AfterFunc(r.stopped, cancel)()
	for wait := new(backoff.Backoff); ; {
		// Whether it fails or tries again, the job must know what has come of its last try.
		err := r.settle(term)
		switch cause := context.Cause(r.stopped); {
		case err != nil:
		case cause != nil:
			return r.finish(term, lengths, nil, cause)
		default:
			if err = r.finish(term, lengths, r.spared(ctx, r.layout.owner, r.layout.changes()), nil); err == nil {
				return nil
			} else if errors.Is(err, errAbroad) {
				if err = r.publishAbroad(ctx); err == nil {
					continue
				}
			}
			if term.Err() == nil && !errors.Is(err, fault.ErrUnavailable) {
				r.stop(r.layout.explain(err))
				continue
			}
		}
		if r.publishing.Store(new("its output waits: " + wire.Text(err.Error()))); !wait.Wait(term) {
			return nil
		}
	}
}

// settle finds out whether a publication that was begun has been made.
func (r *run) settle(ctx context.Context) error {
	job := new(record.Job)
	err := r.Journal.View(func(v *journal.View) error {
		v.Get(record.Jobs.Num(r.number), job)
		return nil
	})
	if err != nil || job.Publication != record.Job_BEGUN {
		return err
	}
	return r.Federation.Settle(ctx, r.number)
}

// publishAbroad has the rights that the owner has by now.
func (r *run) publishAbroad(ctx context.Context) error {
	r.publishing.Store(new("its output is being copied to other subclusters"))
	l, owner := r.layout, r.layout.owner
	if err := r.update(ctx, func(tx *journal.Tx, _ *record.Job) error {
		owner = directory.WithRights(tx.View, owner)
		return l.mark(tx)
	}); err != nil {
		return err
	}
	changes := l.changes()
	return r.Federation.Publish(ctx, owner, changes, catalog.Relied(l.spec.Plan), func(ctx context.Context) ([]*record.Change, error) {
		// Up to here nothing can have appeared, so the job can end without the mount table.
		if err := r.update(ctx, func(tx *journal.Tx, job *record.Job) error {
			job.Publication, owner = record.Job_BEGUN, directory.WithRights(tx.View, owner)
			return nil
		}); err != nil {
			return nil, err
		}
		return catalog.Resolve(&outlook{m: r.Manager, ctx: ctx, who: owner}, owner, l.spec.Plan.GetExpectations(), changes)
	})
}

// Published is part of the transaction in which this subcluster makes its portion of a job's
// changes. It does nothing about another subcluster's job.
func (m *Manager) Published(tx *journal.Tx, number uint64) {
	if job := new(record.Job); tx.Get(record.Jobs.Num(number), job) {
		job.Publication = record.Job_MADE
		tx.Put(record.Jobs.Num(number), job)
	}
}

// publishing says what a job's output waits for, if anything.
func (m *Manager) publishing(id string) string {
	if r := m.run(numberOf(id)); r != nil && r.publishing.Load() != nil {
		return *r.publishing.Load()
	}
	return ""
}
