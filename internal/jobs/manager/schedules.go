package manager

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/spec"
	sqlplanner "github.com/fallow/fallow/internal/jobs/sql/planner"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxSchedules    = 1000
	maxOwnSchedules = 200 // of one user's

	schedulePrefix = "schedule-"
)

func scheduleID(number uint64) string { return schedulePrefix + record.FormatSerial(number) }

// register records a submission that has a schedule, in place of its owner's of the
// same name. What may change before a slot comes, such as input, is checked only then.
func (m *Manager) register(ctx context.Context, s *submission) (*wire.JobRef, error) {
	now, spare := time.Now(), m.spare()
	warning := s.job.Warning(s.job.Schedule.Next(now))
	text := proto.CloneOf(s.text)
	if text.Shipped = ""; text.Sql {
		if _, err := m.planners.Plan(ctx, nil, &sqlplanner.Request{Spec: text, Owner: s.who.Name}); err != nil {
			return nil, err
		}
	}
	local := *s.job
	local.Files = slices.DeleteFunc(slices.Clone(s.job.Files), func(f spec.File) bool { return !f.Local })
	var unshipped error // which does not matter if an earlier try has taken the files
	if err := m.Journal.View(func(v *journal.View) error {
		unshipped = (&planner{files: m.outlook(ctx, v, s.who), job: &local}).checkFiles(s.text.Shipped)
		return nil
	}); err != nil {
		return nil, err
	}
	text.OwnPaths = !s.who.Federated
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.JobRef, error) {
		number, rec, err := placeSchedule(tx, s.who.Name, s.job.Name)
		if err := cmp.Or(err, s.checkSubmitter(tx.View), unshipped, checkQueue(tx.View, s.job, spare)); err != nil {
			return nil, err
		}
		if err := m.release(tx, rec.Shared); err != nil {
			return nil, err
		}
		if rec.Shared, err = m.share(tx, s.who, s.text.Shipped); err != nil {
			return nil, err
		}

		// Submitting the same rule again, as a deployment script does, keeps its rhythm.
		rule, zone, overlap := s.job.Schedule.String(), s.job.Zone.String(), string(s.job.Overlap)
		if rule != rec.Rule || zone != rec.Zone {
			c := cursorOf(rec)
			c.Reset(s.job.Schedule, now)
			storeCursor(rec, c)
		} else if overlap != rec.Overlap {
			rec.Waiting = nil
		}
		rec.Revision++
		rec.Rule, rec.Zone, rec.Overlap, rec.Warning = rule, zone, overlap, brief(warning)
		rec.Queue, rec.Priority = s.job.Queue, int32(s.job.Priority)
		tx.Put(record.Schedules.Num(number), rec)
		tx.Put(record.ScheduleSpecs.Num(number), text)
		tx.OnCommit(m.reviewSchedules)
		return &wire.JobRef{Id: scheduleID(number), Lodged: tx.Has(record.Lodgings.Num(rec.Shared))}, nil
	})
}

// placeSchedule returns owner's schedule of that name, or a new one if there is room.
func placeSchedule(tx *journal.Tx, owner, name string) (uint64, *record.Schedule, error) {
	var all, own int
	for key, rec := range journal.Scan[record.Schedule](tx.View, record.Schedules) {
		if all++; rec.Owner != owner {
			continue
		}
		if own++; rec.Name == name {
			return key.NumAfter(record.Schedules), rec, nil
		}
	}
	if all >= maxSchedules || own >= maxOwnSchedules {
		return 0, nil, fault.Newf(fs.ErrInvalid, "there are %d schedules, %d of them yours, and the limits are %d and %d; see `fallow job schedule rm`",
			all, own, maxSchedules, maxOwnSchedules)
	}
	return tx.Next("schedule"), &record.Schedule{Name: name, Owner: owner, Created: time.Now().UnixNano()}, nil
}

// findSchedule takes an id, or a name: the caller's own, or for an admin anyone's.
func findSchedule(v *journal.View, who auth.Identity, ref string) (number uint64, found *record.Schedule, err error) {
	if digits, ok := strings.CutPrefix(ref, schedulePrefix); ok {
		number := record.ParseSerial(digits)
		if rec := new(record.Schedule); v.Get(record.Schedules.Num(number), rec) {
			if !who.Admin && who.Name != rec.Owner {
				return 0, nil, fault.Newf(fs.ErrPermission, "permission denied: %s belongs to %s", ref, rec.Owner)
			}
			return number, rec, nil
		}
	}
	others := 0
	for key, rec := range journal.Scan[record.Schedule](v, record.Schedules) {
		if rec.Name == ref && rec.Owner == who.Name {
			return key.NumAfter(record.Schedules), rec, nil
		} else if rec.Name == ref && who.Admin {
			number, found, others = key.NumAfter(record.Schedules), rec, others+1
		}
	}
	switch {
	case others == 0:
		err = fault.Newf(fs.ErrNotExist, "there is no schedule %.255q; see `fallow job schedule ls`", ref)
	case others > 1:
		err = fault.Newf(fs.ErrInvalid, "%d users have a schedule named %q; give its id, from `fallow job schedule ls`", others, ref)
	}
	return number, found, err
}

func scheduleSpec(v *journal.View, number uint64) (*spec.Job, *record.Spec, error) {
	text := new(record.Spec)
	v.Get(record.ScheduleSpecs.Num(number), text)
	job, err := parseSpec(text)
	return job, text, err
}

// ListSchedules implements wire.JobsServer.
func (m *Manager) ListSchedules(ctx context.Context, _ *wire.Empty) (*wire.ScheduleList, error) {
	list, who := new(wire.ScheduleList), auth.Caller(ctx)
	return list, m.Journal.View(func(v *journal.View) error {
		for key, rec := range journal.Scan[record.Schedule](v, record.Schedules) {
			if who.Admin || who.Name == rec.Owner {
				list.Schedules = append(list.Schedules, describeSchedule(v, key.NumAfter(record.Schedules), rec))
			}
		}
		return nil
	})
}

// GetSchedule implements wire.JobsServer.
func (m *Manager) GetSchedule(ctx context.Context, req *wire.ScheduleRef) (described *wire.Schedule, err error) {
	err = m.Journal.View(func(v *journal.View) error {
		number, rec, err := findSchedule(v, auth.Caller(ctx), req.Id)
		if err == nil {
			described = describeSchedule(v, number, rec)
		}
		return err
	})
	return described, err
}

// PauseSchedule implements wire.JobsServer.
func (m *Manager) PauseSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	return m.changeSchedule(ctx, req, func(tx *journal.Tx, number uint64, rec *record.Schedule) error {
		rec.Paused, rec.Waiting = true, nil
		tx.Put(record.Schedules.Num(number), rec)
		return nil
	})
}

// ResumeSchedule implements wire.JobsServer.
func (m *Manager) ResumeSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	return m.changeSchedule(ctx, req, func(tx *journal.Tx, number uint64, rec *record.Schedule) error {
		job, _, err := scheduleSpec(tx.View, number)
		if err != nil || !rec.Paused {
			return err
		}
		c := cursorOf(rec)
		c.Resume(job.Schedule, time.Now())
		storeCursor(rec, c)
		rec.Paused = false
		tx.Put(record.Schedules.Num(number), rec)
		return nil
	})
}

// RemoveSchedule implements wire.JobsServer.
func (m *Manager) RemoveSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	return m.changeSchedule(ctx, req, m.removeSchedule)
}

func (m *Manager) removeSchedule(tx *journal.Tx, number uint64, rec *record.Schedule) error {
	tx.Delete(record.Schedules.Num(number))
	tx.Delete(record.ScheduleSpecs.Num(number))
	return m.release(tx, rec.Shared)
}

func (m *Manager) changeSchedule(ctx context.Context, req *wire.ScheduleRef, change func(*journal.Tx, uint64, *record.Schedule) error) (*wire.Empty, error) {
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.Empty, error) {
		number, rec, err := findSchedule(tx.View, auth.Caller(ctx), req.Id)
		if err != nil {
			return nil, err
		}
		tx.OnCommit(m.reviewSchedules)
		return &wire.Empty{}, change(tx, number, rec)
	})
}

func describeSchedule(v *journal.View, number uint64, rec *record.Schedule) *wire.Schedule {
	s := &wire.Schedule{
		Id: scheduleID(number), Revision: rec.Revision, Name: rec.Name, Owner: rec.Owner, Rule: rec.Rule, Zone: rec.Zone, Overlap: rec.Overlap,
		Warning: rec.Warning, Paused: rec.Paused, Waiting: rec.Waiting, Fired: rec.Fired, Skips: rec.Skips, Skipped: rec.Skipped, Created: rec.Created,
	}
	if !rec.Paused {
		s.Next = rec.Next
	}
	if n := len(rec.Jobs); n > 0 {
		s.LastJob = idOf(rec.Jobs[n-1])
		if job := new(record.Job); v.Get(record.Jobs.Num(rec.Jobs[n-1]), job) {
			s.LastState, s.LastError = jobState(job.State), brief(job.Error)
		}
	}
	return s
}

// brief cuts a message short, so that all schedules fit in one reply.
func brief(message string) string { return fmt.Sprintf("%.500s", message) }
