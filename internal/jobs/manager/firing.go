package manager

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/calendar"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// longestSleep bounds how late a slot is when the clock is set, which timers ignore.
const longestSleep = 10 * time.Second

// keepSchedules fires slots until ctx ends or the journal fails. Each owner's are fired
// apart, since planning one may take minutes.
func (m *Manager) keepSchedules(ctx context.Context) error {
	firing, ctx := errgroup.WithContext(ctx)
	var mu sync.Mutex
	passedOver := map[string]bool{} // has the owners whose slots are being fired
	firing.Go(func() error {
		for ctx.Err() == nil {
			now := time.Now()
			mu.Lock()
			due, sleep, err := m.dueSchedules(now, passedOver)
			for owner := range due {
				passedOver[owner] = false
			}
			mu.Unlock()
			if err != nil {
				return err
			}
			for owner, numbers := range due {
				firing.Go(func() (err error) {
					for i := 0; i < len(numbers) && err == nil; i++ {
						err = m.advanceSchedule(ctx, numbers[i])
					}
					mu.Lock()
					defer mu.Unlock()
					if passedOver[owner] {
						m.reviewSchedules()
					}
					delete(passedOver, owner)
					return err
				})
			}
			select {
			case <-ctx.Done():
			case <-m.review:
			case <-time.After(sleep - time.Since(now)):
			}
		}
		return nil
	})
	return firing.Wait()
}

// dueSchedules returns by owner those that have something to do, and how long it is until
// the next has. It passes over the owners in busy, and marks them there.
func (m *Manager) dueSchedules(now time.Time, busy map[string]bool) (due map[string][]uint64, sleep time.Duration, err error) {
	due, sleep = map[string][]uint64{}, longestSleep
	retries := m.retries(now)
	err = m.Journal.View(func(v *journal.View) error {
		for key, rec := range journal.Scan[record.Schedule](v, record.Schedules) {
			number := key.NumAfter(record.Schedules)
			switch _, isBusy := busy[rec.Owner]; {
			case isBusy:
				busy[rec.Owner] = true
				continue
			case rec.Paused:
				continue
			case retries[number] > 0:
				sleep = min(sleep, retries[number])
				continue
			case !cursorOf(rec).Idle(calendar.Overlap(rec.Overlap), now, len(m.activeJobs(rec))):
				due[rec.Owner] = append(due[rec.Owner], number)
			}
			if rec.Next != 0 {
				sleep = min(sleep, timeOf(rec.Next).Sub(now))
			}
		}
		return nil
	})
	return due, sleep, err
}

func (m *Manager) reviewSchedules() {
	select {
	case m.review <- struct{}{}:
	default:
	}
}

func (m *Manager) activeJobs(rec *record.Schedule) []uint64 {
	return slices.DeleteFunc(slices.Clone(rec.Jobs), func(job uint64) bool { return m.run(job) == nil })
}

// leaveSchedule is part of the transaction that ends a job.
func (m *Manager) leaveSchedule(tx *journal.Tx, job *record.Job) error {
	if job.Timing.GetSchedule() != 0 {
		tx.OnCommit(m.reviewSchedules)
	}
	return m.release(tx, job.Timing.GetShared())
}

// A turn is one step of a schedule, worked out on a snapshot.
type turn struct {
	number        uint64
	before, after *record.Schedule
	active        []uint64
	cancel        bool
	firing        *submission // nil if no slot fires
	refusal       error       // why that cannot become a job that runs
}

// advanceSchedule does what a schedule is due to do.
func (m *Manager) advanceSchedule(ctx context.Context, number uint64) error {
	t, err := m.nextTurn(ctx, number)
	if err != nil || t.after == nil || errors.Is(t.refusal, fault.ErrUnavailable) && m.postpone(number) {
		return err
	}
	m.postponed.Delete(number)
	if ctx.Err() != nil {
		return context.Cause(ctx) // which is no refusal: the next leader fires the slot
	}
	if t.firing != nil || !proto.Equal(t.before, t.after) {
		commit := func(tx *journal.Tx) error { return m.commitTurn(tx, t) }
		if err = m.Journal.Update(ctx, commit); errors.Is(err, errRefused) {
			err = m.Journal.Update(ctx, commit)
		}
	}
	if errors.Is(err, errOutdated) {
		return nil // and whoever changed it has asked for a review
	}
	for _, job := range t.active {
		if r := m.run(job); r != nil && t.cancel && err == nil {
			r.stop(errCancelled)
		}
	}
	return err
}

const (
	// awayPatience is how long a slot waits for another subcluster, which outlasts a change of leader.
	awayPatience = time.Minute
	awayPause    = time.Second
)

// A postponement has a slot wait for another subcluster, while its owner's others are fired.
type postponement struct{ since, until time.Time }

// postpone has a schedule's turn taken again soon, unless that has gone on for too long.
func (m *Manager) postpone(number uint64) bool {
	now := time.Now()
	p := postponement{since: now, until: now.Add(awayPause)}
	if earlier, ok := m.postponed.Load(number); ok {
		p.since = earlier.(postponement).since
	}
	m.postponed.Store(number, p)
	m.reviewSchedules()
	return now.Sub(p.since) < awayPatience
}

// retries returns how long each postponed schedule has yet to wait. It forgets those that have
// not come back, as they have been paused or removed.
func (m *Manager) retries(now time.Time) map[uint64]time.Duration {
	left := map[uint64]time.Duration{}
	for number, p := range m.postponed.Range {
		if wait := p.(postponement).until.Sub(now); wait > 0 {
			left[number.(uint64)] = wait
		} else if wait < -5*awayPatience {
			m.postponed.Delete(number)
		}
	}
	return left
}

func (m *Manager) nextTurn(ctx context.Context, number uint64) (*turn, error) {
	t := &turn{number: number, before: new(record.Schedule)}
	err := m.Journal.View(func(v *journal.View) error {
		if v.Get(record.Schedules.Num(number), t.before) && !t.before.Paused {
			m.planTurn(ctx, v, t)
		}
		return nil
	})
	if err == nil && t.firing != nil && t.refusal == nil {
		t.refusal = m.rehearse(ctx, t.firing)
	}
	return t, err
}

func (m *Manager) planTurn(ctx context.Context, v *journal.View, t *turn) {
	rec := proto.CloneOf(t.before)
	t.after, t.active = rec, m.activeJobs(rec)
	job, text, err := scheduleSpec(v, t.number)
	if err != nil {
		rec.Paused, rec.Warning = true, brief("paused, since its spec is no longer valid: "+err.Error())
		return
	}
	c := cursorOf(rec)
	step := c.Advance(job.Schedule, job.Overlap, time.Now(), len(t.active))
	storeCursor(rec, c)
	if t.cancel = step.Cancel; step.Skipped != "" {
		rec.Skips, rec.Skipped = rec.Skips+1, step.Skipped
	}
	if step.Fire.IsZero() {
		return
	}
	job.Bind(step.Fire)
	if job.Queue != rec.Queue {
		job.Queue, job.QueueLine = rec.Queue, 0
	}
	if job.Priority = int(rec.Priority); rec.Shared != 0 {
		text.Shipped = m.sharedPath(v, rec.Shared)
	}
	t.firing = &submission{
		who: directory.WithRights(v, auth.Identity{Role: auth.User, Name: rec.Owner, Federated: !text.OwnPaths}), job: job, text: text,
		timing: &record.Timing{Schedule: t.number, Slot: step.Fire.UnixNano(), Shared: rec.Shared},
	}
	t.refusal = m.plan(ctx, v, t.firing)
}

var (
	errOutdated = errors.New("the schedule has changed")
	errRefused  = errors.New("the slot's job was refused")
)

// commitTurn moves the schedule on in the transaction that makes its job, which is why
// a slot fires once whichever server leads. After errRefused, call it again.
func (m *Manager) commitTurn(tx *journal.Tx, t *turn) error {
	key := record.Schedules.Num(t.number)
	if rec := new(record.Schedule); !tx.Get(key, rec) || !proto.Equal(rec, t.before) {
		return errOutdated
	}
	if t.firing != nil {
		var job uint64
		if t.refusal != nil {
			job = m.createFailed(tx, t.firing, t.refusal)
		} else if job, t.refusal = m.create(tx, t.firing); t.refusal != nil {
			return errRefused
		} else {
			retain(tx, t.after.Shared)
		}
		t.after.Jobs, t.after.Fired = append(slices.Clone(t.active), job), t.after.Fired+1
	}
	if t.after.Skips > t.before.Skips {
		tx.OnCommit(func() { m.Logger.Info(t.after.Skipped, "schedule", scheduleID(t.number), "name", t.after.Name) })
	}
	tx.Put(key, t.after)
	tx.OnCommit(m.reviewSchedules) // more slots may be waiting
	return nil
}

// createFailed records a refusal as a job, since nobody is there to be told of it.
func (m *Manager) createFailed(tx *journal.Tx, s *submission, cause error) uint64 {
	number, now := tx.Next("job"), time.Now().UnixNano()
	countEnded(tx)
	tx.Put(record.Jobs.Num(number), &record.Job{
		Version: 1, Name: s.job.Name, Owner: s.who.Name, Queue: s.job.Queue, Priority: int32(s.job.Priority), Submitted: now, Finished: now,
		State: record.Job_FAILED, Error: wire.Text("it could not be submitted: " + cause.Error()),
		Timing: &record.Timing{Schedule: s.timing.Schedule, Slot: s.timing.Slot},
	})
	tx.OnCommit(func() {
		m.Logger.Warn("a scheduled job could not be submitted", "job", idOf(number), "name", s.job.Name, "cause", cause)
	})
	return number
}

func cursorOf(rec *record.Schedule) *calendar.Cursor {
	c := &calendar.Cursor{Last: timeOf(rec.Last), Next: timeOf(rec.Next)}
	for _, slot := range rec.Waiting {
		c.Waiting = append(c.Waiting, timeOf(slot))
	}
	return c
}

func storeCursor(rec *record.Schedule, c *calendar.Cursor) {
	rec.Last, rec.Next, rec.Waiting = nanosOf(c.Last), nanosOf(c.Next), nil
	for _, slot := range c.Waiting {
		rec.Waiting = append(rec.Waiting, nanosOf(slot))
	}
}

func timeOf(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}

func nanosOf(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}
