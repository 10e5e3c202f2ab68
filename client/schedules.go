package client

import (
	"cmp"
	"context"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// Timing is why a job runs when it does. It is zero without a schedule or a deadline.
type Timing struct {
	Schedule string    `json:"schedule,omitempty"` // the id of the one that fired it
	Slot     time.Time `json:"slot,omitzero"`      // and for which time

	Deadline    time.Time `json:"deadline,omitzero"`
	Starts      time.Time `json:"starts,omitzero"` // while it waits for a better forecast
	StartReason string    `json:"start_reason,omitempty"`
}

func timingOf(t *wire.Timing) Timing {
	return Timing{t.GetSchedule(), timeOf(t.GetSlot()), timeOf(t.GetDeadline()), timeOf(t.GetStart()), t.GetReason()}
}

// A Schedule submits a job at each of its slots. [Client.Submit] makes one from a spec
// that has the key schedule, or replaces the user's of the same name.
type Schedule struct {
	ID       string `json:"id"`
	Name     string `json:"name"`
	Owner    string `json:"owner"`
	Revision int    `json:"revision"` // 1 until it is replaced
	Rule     string `json:"schedule"`
	Timezone string `json:"timezone"`
	Overlap  string `json:"overlap"`
	Warning  string `json:"warning,omitempty"` // about its spec

	Paused  bool        `json:"paused"`
	Next    time.Time   `json:"next,omitzero"`     // zero while it is paused
	Waiting []time.Time `json:"waiting,omitempty"` // slots that wait for a job to end

	Fired    int    `json:"fired"`
	Skips    int    `json:"skips"`               // slots that did not fire; all that one outage took count as one
	LastSkip string `json:"last_skip,omitempty"` // which, and why

	LastJob   string `json:"last_job,omitempty"`
	LastState State  `json:"last_state,omitempty"`
	LastError string `json:"last_error,omitempty"` // its start
}

// Schedules describes the user's schedules, or everyone's for an admin, oldest first. With
// [ErrIncomplete] it returns those of the subclusters that are up.
func (c *Client) Schedules(ctx context.Context) (schedules []*Schedule, err error) {
	list, err := c.jobs.ListSchedules(ctx, &wire.Empty{})
	for _, s := range list.GetSchedules() {
		schedules = append(schedules, scheduleOf(s))
	}
	return schedules, cmp.Or(err, incomplete(list.GetMissing()))
}

// Schedule describes the schedule that has the given id or name.
func (c *Client) Schedule(ctx context.Context, idOrName string) (*Schedule, error) {
	s, err := c.jobs.GetSchedule(ctx, scheduleRef(idOrName))
	if err != nil {
		return nil, err
	}
	return scheduleOf(s), nil
}

// PauseSchedule stops a schedule from firing, and drops the slots that wait. Its jobs go on.
func (c *Client) PauseSchedule(ctx context.Context, idOrName string) error {
	_, err := c.jobs.PauseSchedule(ctx, scheduleRef(idOrName))
	return err
}

// ResumeSchedule has a schedule fire again from its next slot.
func (c *Client) ResumeSchedule(ctx context.Context, idOrName string) error {
	_, err := c.jobs.ResumeSchedule(ctx, scheduleRef(idOrName))
	return err
}

// RemoveSchedule removes a schedule. Its jobs go on.
func (c *Client) RemoveSchedule(ctx context.Context, idOrName string) error {
	_, err := c.jobs.RemoveSchedule(ctx, scheduleRef(idOrName))
	return err
}

func scheduleRef(idOrName string) *wire.ScheduleRef {
	return &wire.ScheduleRef{Id: wire.Text(idOrName)}
}

func scheduleOf(s *wire.Schedule) *Schedule {
	schedule := &Schedule{
		ID: s.Id, Name: s.Name, Owner: s.Owner, Revision: int(s.Revision), Rule: s.Rule, Timezone: s.Zone, Overlap: s.Overlap, Warning: s.Warning,
		Paused: s.Paused, Next: timeOf(s.Next), Fired: int(s.Fired), Skips: int(s.Skips), LastSkip: s.Skipped,
		LastJob: s.LastJob, LastState: State(s.LastState), LastError: s.LastError,
	}
	for _, slot := range s.Waiting {
		schedule.Waiting = append(schedule.Waiting, timeOf(slot))
	}
	return schedule
}
