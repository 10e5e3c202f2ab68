package manager

import (
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const (
	maxSubmitters = 100 // of one queue
	groupMark     = "@"
)

// Vouches reports whether a job's credential is good: the job has yet to end, and is that
// user's. A state that is restored from a backup gives out numbers again.
func (m *Manager) Vouches(id auth.Identity) bool {
	if user, planning := m.planning.Load(id.Job); planning {
		return user.(auth.Identity).Name == id.Name
	}
	r := m.run(id.Job)
	return r != nil && r.owner == id.Name && !r.dismissed.Load()
}

// Federated reports whether a job's paths are the federation's, not its subcluster's own.
func (m *Manager) Federated(job uint64) bool {
	if user, planning := m.planning.Load(job); planning {
		return user.(auth.Identity).Federated
	}
	r := m.run(job)
	return r != nil && !r.ownPaths
}

// Dismiss cancels a user's jobs, whichever server comes to lead. It pauses their
// schedules, or if the user is gone, removes them.
func (m *Manager) Dismiss(tx *journal.Tx, user string, gone bool) (err error) {
	for key, job := range journal.Scan[record.Job](tx.View, record.Jobs) {
		if number := key.NumAfter(record.Jobs); job.Owner == user && !ended(job) {
			job.Dismissed = true
			tx.Put(key, job)
			tx.OnCommit(func() { m.run(number).dismiss() })
		}
	}
	for key, rec := range journal.Scan[record.Schedule](tx.View, record.Schedules) {
		switch {
		case rec.Owner != user:
		case gone:
			err = errors.Join(err, m.removeSchedule(tx, key.NumAfter(record.Schedules), rec))
		default:
			rec.Paused, rec.Waiting = true, nil
			tx.Put(key, rec)
		}
	}
	tx.OnCommit(m.reviewSchedules)
	return err
}

func (r *run) dismiss() {
	r.dismissed.Store(true)
	r.stop(errCancelled)
}

// checkSubmitter is part of the transaction that records a job or a schedule, since
// planning may take long enough for its submitter to be revoked. A slot has no credential
// to check: it does not fire once its schedule has been paused or removed.
func (s *submission) checkSubmitter(v *journal.View) error {
	if s.timing.GetSchedule() == 0 {
		if _, err := directory.Identify(v, s.who); err != nil {
			return err
		}
	}
	who, submitters := directory.WithRights(v, s.who), submittersOf(v, s.job.Queue)
	listed := func(name string) bool {
		group, isGroup := strings.CutPrefix(name, groupMark)
		return name == who.Name || isGroup && who.In(group)
	}
	if who.Admin || len(submitters) == 0 || slices.ContainsFunc(submitters, listed) {
		return nil
	}
	return fault.Newf(fs.ErrPermission, "permission denied: %s may not submit to the queue %q; see `fallow queues`", who.Name, s.job.Queue)
}

func submittersOf(v *journal.View, queue string) []string {
	var rec record.Queue
	if auth.CheckName("queue", queue) == nil {
		v.Get(record.Queues.Str(queue), &rec)
	}
	return rec.Submitters
}

func checkSubmitters(names []string) error {
	if len(names) > maxSubmitters {
		return fault.Newf(fs.ErrInvalid, "a queue may list %d submitters, not %d; put them in a group", maxSubmitters, len(names))
	}
	for _, name := range names {
		if err := auth.CheckName("user or group", strings.TrimPrefix(name, groupMark)); err != nil {
			return err
		}
	}
	return nil
}
