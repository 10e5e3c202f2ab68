package manager

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/calendar"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// rejudgeInterval is how often a job that waits for its start chooses it again.
	rejudgeInterval = 5 * time.Minute
	maxDeadline     = 366 * 24 * time.Hour
)

// planStart settles a submission's deadline, if it has one, and first chooses its start.
func (m *Manager) planStart(v *journal.View, s *submission) error {
	if s.job.Deadline == nil {
		return nil
	}
	var deadline time.Time
	if s.timing != nil {
		deadline = s.job.Deadline.After(timeOf(s.timing.Slot))
	} else {
		s.timing, deadline = new(record.Timing), s.job.Deadline.After(time.Now())
		if left := time.Until(deadline); left <= 0 {
			return s.job.Errorf(s.job.DeadlineLine, "deadline: %s has passed", calendar.Show(deadline))
		} else if left > maxDeadline {
			return s.job.Errorf(s.job.DeadlineLine, "deadline: %s is more than a year away", calendar.Show(deadline))
		}
	}
	s.timing.Deadline, s.timing.Zone = deadline.UnixNano(), s.job.Zone.String()
	return m.chooseStart(v, &record.Job{Owner: s.who.Name, Name: s.job.Name, Timing: s.timing})
}

// chooseStart sets the start in job's timing.
func (m *Manager) chooseStart(v *journal.View, job *record.Job) error {
	// Not the latest edition: just after a restart that is empty, and all would start.
	edition, err := m.Catalog.Current()
	if err != nil {
		return err
	}
	tenants := map[string]calendar.Tenant{}
	for _, n := range m.Nodes.Nodes() {
		if t, cores := tenants[n.Tenant], float64(n.Capacity.MilliCores)/1000; n.State != inventory.Dead && !n.Draining {
			tenants[n.Tenant] = calendar.Tenant{Past: edition.Tracks[n.Tenant], Cores: t.Cores + cores, Reserved: t.Reserved + cores*n.Reserve}
		}
	}
	last, now, t := new(record.LastRun), time.Now(), job.Timing
	v.Get(lastRunKey(job), last)
	start, why := calendar.ChooseStart(now, timeOf(t.Deadline), time.Duration(last.Duration), slices.Collect(maps.Values(tenants)))
	if t.Start, t.Reason = 0, why; start.After(now) {
		t.Start = start.UnixNano()
	}
	return nil
}

// awaitStart returns when the job is to start, or has been stopped, or the term ends.
func (r *run) awaitStart(term context.Context) error {
	for {
		var timing *record.Timing // if the job is waiting
		err := r.Journal.View(func(v *journal.View) error {
			job := new(record.Job)
			if v.Get(record.Jobs.Num(r.number), job); job.Timing.GetStart() == 0 {
				return nil
			}
			if timing = job.Timing; time.Now().Before(timeOf(timing.Start)) {
				return r.chooseStart(v, job)
			}
			timing.Start, timing.Reason = 0, "the forecast for "+showIn(timing.Zone, timing.Start)+" was the best"
			return nil
		})
		if err != nil || timing == nil {
			return err
		}
		err = r.update(term, func(_ *journal.Tx, job *record.Job) error {
			job.Timing = timing
			return nil
		})
		if err != nil || timing.Start == 0 {
			return err
		}
		select {
		case <-term.Done():
			return nil
		case <-r.stopped.Done():
			return nil
		case <-time.After(min(time.Until(timeOf(timing.Start)), rejudgeInterval)):
		}
	}
}

// describeTiming also says what the job waits for, if that is its start.
func describeTiming(job *record.Job) (described *wire.Timing, waiting string) {
	t := job.Timing
	if t == nil {
		return nil, ""
	}
	described = &wire.Timing{Slot: t.Slot, Deadline: t.Deadline}
	if t.Schedule != 0 {
		described.Schedule = scheduleID(t.Schedule)
	}
	switch {
	case t.Start == 0:
		described.Reason = t.Reason
	case !ended(job):
		described.Start, described.Reason = t.Start, t.Reason
		waiting = fmt.Sprintf("it starts at %s, to end before %s: %s", showIn(t.Zone, t.Start), showIn(t.Zone, t.Deadline), t.Reason)
	}
	return described, waiting
}

func showIn(zone string, nanos int64) string {
	location, err := time.LoadLocation(zone)
	if err != nil {
		location = time.UTC
	}
	return calendar.Show(timeOf(nanos).In(location))
}
