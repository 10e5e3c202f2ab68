package calendar

import (
	"fmt"
	"time"
)

// An Overlap says what becomes of a slot while an earlier one's job has not ended.
type Overlap string

// The overlap policies.
const (
	Skip    Overlap = "skip"    // it does not fire
	Queue   Overlap = "queue"   // it fires when those before it have ended
	Replace Overlap = "replace" // the earlier job is cancelled, and then it fires
	Allow   Overlap = "allow"   // it fires
)

// Bounds on one schedule, beyond which slots are skipped.
const (
	maxWaiting  = 10  // slots, under Queue
	maxTogether = 100 // jobs, under Allow
)

// A Cursor is how far a schedule has come. It only moves forward, whatever the clock
// does, so if it is stored together with each firing no slot fires twice.
type Cursor struct {
	Last    time.Time   // the latest slot that has come, if any
	Next    time.Time   // zero if no more will
	Waiting []time.Time // slots that have come, and wait for a job to end
}

// A Step is what a schedule is to do now.
type Step struct {
	Fire    time.Time // a slot, unless zero
	Cancel  bool      // its jobs that have not ended
	Skipped string    // which slots will never fire and why, if any
}

// Reset makes c follow a new rule from now.
func (c *Cursor) Reset(r *Rule, now time.Time) {
	if c.Last.After(now) {
		now = c.Last
	}
	c.Next, c.Waiting = r.Next(now), nil
}

// Resume passes over the slots that have come during a pause.
func (c *Cursor) Resume(r *Rule, now time.Time) {
	if c.due(now) {
		c.pass(r, now)
	}
}

func (c *Cursor) due(now time.Time) bool { return !c.Next.IsZero() && !c.Next.After(now) }

func (c *Cursor) pass(r *Rule, now time.Time) {
	c.Last = r.latest(c.Next, now)
	c.Next = r.Next(c.Last)
}

// Idle reports that Advance would do nothing.
func (c *Cursor) Idle(o Overlap, now time.Time, active int) bool {
	return !c.due(now) && (len(c.Waiting) == 0 || o == Queue && active > 0)
}

// Advance moves c to now, given how many of the schedule's jobs have not ended. Of
// several slots that have come since the last call, only the latest counts.
func (c *Cursor) Advance(r *Rule, o Overlap, now time.Time, active int) (step Step) {
	if first := c.Next; c.due(now) {
		c.pass(r, now)
		skip := func(why string) { step.Skipped = fmt.Sprintf("skipped %s: %s", r.show(c.Last), why) }
		switch {
		case o == Skip && active > 0:
			skip("the job before it had not ended")
		case o == Allow && active >= maxTogether:
			skip(fmt.Sprintf("%d jobs before it had not ended", active))
		case o == Queue && len(c.Waiting) >= maxWaiting:
			skip(fmt.Sprintf("%d slots were waiting already", len(c.Waiting)))
		case o == Replace && len(c.Waiting) > 0:
			step.Skipped = fmt.Sprintf("skipped %s: it was replaced before it could start", r.show(c.Waiting[0]))
			c.Waiting = []time.Time{c.Last}
		default:
			c.Waiting = append(c.Waiting, c.Last)
		}
		if first.Before(c.Last) {
			missed := fmt.Sprintf("missed the slots from %s until before %s: the server was away or behind", r.show(first), r.show(c.Last))
			if step.Skipped != "" {
				missed += "; " + step.Skipped
			}
			step.Skipped = missed
		}
	}
	switch {
	case len(c.Waiting) == 0:
	case active == 0 || o == Allow:
		step.Fire, c.Waiting = c.Waiting[0], c.Waiting[1:]
	case o == Replace:
		step.Cancel = true
	}
	return step
}

func (r *Rule) show(t time.Time) string { return Show(t.In(r.zone)) }

// Show formats a time for a message.
func Show(t time.Time) string { return t.Format(time.DateTime + " MST") }
