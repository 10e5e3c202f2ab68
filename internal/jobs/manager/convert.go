package manager

import (
	"context"
	"fmt"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/copier"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const (
	convertName = "convert"
	convertSpec = `name: %s
stages:
  - name: convert
    run: (turn the replicas in coded files into shards)
    tasks: %d
    memory: 256MiB
`
)

// Convert runs a job of the user admin, whose tasks recode the files of their pieces. There is
// one such job at a time, and each is forgotten for the next, so as not to displace users' jobs.
func (m *Manager) Convert(ctx context.Context, tasks []*record.Split) {
	if err := m.convert(ctx, tasks); err != nil && ctx.Err() == nil {
		m.Logger.Warn("cannot have files converted to their coding; they will be tried again", "error", err)
	}
}

func (m *Manager) convert(ctx context.Context, tasks []*record.Split) error {
	var earlier []uint64
	if err := m.Journal.View(func(v *journal.View) error {
		for key, job := range journal.Scan[record.Job](v, record.Jobs) {
			number, text := key.NumAfter(record.Jobs), new(record.Spec)
			if job.Name == convertName && job.Owner == auth.Admin.Name && v.Get(record.Specs.Num(number), text) && text.CopyTo == copier.InPlace {
				earlier = append(earlier, number)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	for _, number := range earlier {
		if err := m.awaitEnd(ctx, number); err != nil { // it may be from an earlier term
			return err
		}
		if err := m.Journal.Update(ctx, func(tx *journal.Tx) error {
			forgetEarly(tx, number)
			return nil
		}); err != nil {
			return err
		}
	}
	ref, err := m.startCopying(ctx, convertName, fmt.Appendf(nil, convertSpec, convertName, len(tasks)), copier.InPlace, tasks)
	if err != nil {
		return err
	}
	return m.awaitEnd(ctx, numberOf(ref.Id))
}

func (m *Manager) awaitEnd(ctx context.Context, job uint64) error {
	if r := m.run(job); r != nil {
		select {
		case <-r.ended:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
