package scheduler

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// An Explanation says how the scheduler sees a job, and why it waits.
type Explanation struct {
	Length  string   // "short", "medium" or "long"
	Classes []string // the classes that it prefers, sorted
	Waiting int      // requests not yet granted

	// The rest is about the oldest waiting request.
	Wants  tenancy.Resources
	Cause  Cause
	Detail string // the cause in words, unless RuledOut says it all
	Ahead  int    // jobs that would be served first
	// RuledOut counts the nodes by the first rule that keeps the request off
	// them, and Open those that no rule does.
	RuledOut []Rejection
	Open     int
}

// A Cause is what a request waits for.
type Cause string

// The causes.
const (
	ForLimit      Cause = "limit"      // its queue to fall below its limit
	ForPreemption Cause = "preemption" // room that is being made for its queue
	ForTurn       Cause = "turn"       // room, which others will get first
	ForSaferRoom  Cause = "forecast"   // room that is more likely to last than what is free
	ForRoom       Cause = "room"
)

// A Rejection is the number of nodes that one rule ruled out.
type Rejection struct {
	Rule  string
	Nodes int
}

// String says in one line what the oldest waiting request lacks. It is empty if
// nothing waits.
func (e Explanation) String() string {
	if e.Waiting == 0 {
		return ""
	}
	parts := []string{fmt.Sprint("waiting for ", Amount{Resources: e.Wants})}
	if e.Detail != "" {
		parts = append(parts, e.Detail)
	}
	if len(e.RuledOut) > 0 && e.Cause != ForLimit {
		counts := make([]string, len(e.RuledOut))
		for i, r := range e.RuledOut {
			counts[i] = fmt.Sprintf("%d %s", r.Nodes, r.Rule)
		}
		parts = append(parts, "nodes: "+strings.Join(counts, ", "))
	}
	return strings.Join(parts, "; ")
}

// Explain describes a job as the last Schedule left it. The explanation of an
// unknown job is zero.
func (c *Core) Explain(job string) Explanation {
	j, ok := c.jobs[job]
	if !ok {
		return Explanation{}
	}
	e := Explanation{Length: string(j.length), Waiting: len(j.waiting)}
	for _, k := range j.classes {
		e.Classes = append(e.Classes, k.Name)
	}
	slices.Sort(e.Classes)

	var oldest *request
	for _, r := range j.waiting {
		if oldest == nil || r.before(oldest) {
			oldest = r
		}
	}
	if oldest != nil {
		e.Wants, e.Ahead = oldest.Resources, c.jobsAhead(j)
		e.RuledOut, e.Open = c.rejections(oldest)
		e.Cause, e.Detail = c.causeOf(oldest, e)
	}
	return e
}

func (c *Core) causeOf(r *request, e Explanation) (Cause, string) {
	q := r.job.queue
	switch {
	case e.Open+len(e.RuledOut) == 0:
		return ForRoom, "there are no nodes"
	case r.line == nil:
		return ForRoom, ""
	case !r.Resources.Within(q.limit):
		return ForLimit, fmt.Sprintf("that is more than the whole limit of queue %q, %s", q.Name, q.describeLimit())
	case !c.couldHold(r.Resources):
		return ForRoom, ""
	}
	if promised, due := c.promisedTo(r.line.lane); promised > 0 {
		return ForPreemption, fmt.Sprintf("preemption is making room for %d in queue %q %s", promised, q.Name, c.when(due))
	}
	switch {
	case r.line.capped && q.held.Add(r.Resources).Within(q.limit):
		return ForLimit, fmt.Sprintf("the rest of the limit of queue %q, %s, is saved for a request that is ahead", q.Name, q.describeLimit())
	case r.line.capped:
		return ForLimit, fmt.Sprintf("queue %q holds %v of its limit, %s", q.Name, Amount{Resources: q.held}, q.describeLimit())
	case r.line.shape.wary || slices.ContainsFunc(e.RuledOut, func(r Rejection) bool { return r.Rule == tooRisky }):
		return ForSaferRoom, ""
	case r.line.guaranteeDue.After(c.now):
		return ForRoom, fmt.Sprintf("queue %q is below its guarantee, and may preempt %s", q.Name, c.when(r.line.guaranteeDue))
	case e.Ahead == 1:
		return ForTurn, "1 job is ahead"
	case e.Ahead > 1:
		return ForTurn, fmt.Sprint(e.Ahead, " jobs are ahead")
	}
	return ForRoom, ""
}

func (c *Core) when(t time.Time) string {
	if !t.After(c.now) {
		return "now"
	}
	return fmt.Sprint("in ", (t.Sub(c.now) + time.Second - 1).Truncate(time.Second))
}

func (q *queue) describeLimit() string {
	if q.Limit.Percent > 0 {
		return fmt.Sprintf("%v (now %v)", q.Limit, Amount{Resources: q.limit})
	}
	return q.Limit.String()
}

// promisedTo returns for how many of l's requests room is being made, and when
// the first of it is due.
func (c *Core) promisedTo(l *lane) (promised int, due time.Time) {
	for _, p := range c.preemptions {
		if p.lane == l && p.promised > 0 {
			if promised == 0 || p.due.Before(due) {
				due = p.due
			}
			promised += p.promised
		}
	}
	return promised, due
}

// jobsAhead leaves out those that could not use the room that j waits for.
func (c *Core) jobsAhead(j *job) int {
	ahead := make(map[*job]bool)
	for _, s := range c.shapes {
		if !c.couldHold(s.size) {
			continue
		}
		for _, l := range s.lanes {
			own := l.queue == j.queue
			if !own && (l.capped || !l.queue.before(j.queue)) {
				continue
			}
			for _, line := range l.lines {
				if !own || line.job.before(j) {
					ahead[line.job] = true
				}
			}
		}
	}
	return len(ahead)
}

const tooRisky = "likely to be wanted by the tenant too soon"

func (c *Core) rejections(r *request) (counts []Rejection, open int) {
	size := r.Resources
	type rule struct {
		name    string
		rejects func(*node) bool
	}
	rules := []rule{
		{"too small", func(n *node) bool {
			beyond := func(capacity int64) int64 { return int64(math.Ceil(float64(capacity) * (1 - n.Reserve))) }
			return size.MilliCores > beyond(n.Capacity.MilliCores) || size.Memory > beyond(n.Capacity.Memory)
		}},
		{"too busy with the tenant", func(n *node) bool { return !size.Within(n.Headroom) }},
		{"cooling down after an eviction", c.isCooling},
		{"where the job already holds all the real cores it can", func(n *node) bool { return n.overcommits() && n.allowance(r.job) < size.MilliCores }},
		{"with cores taken by containers", func(n *node) bool { return n.allocated.MilliCores+size.MilliCores > n.ceiling().MilliCores }},
		{"with memory taken by containers", func(n *node) bool { return n.allocated.Memory+size.Memory > n.Headroom.Memory }},
		{"avoided after a failure", func(n *node) bool { return c.holdsOut(r) && slices.Contains(r.Avoid, n.Name) }},
		{"kept for a larger request", func(n *node) bool { return n.claimant != nil }},
		{"kept for a queue that is preempting", func(n *node) bool { return !size.Within(n.offer) && !size.Within(n.spare) }},
		{tooRisky, func(n *node) bool {
			return r.line != nil && !r.line.capped && (r.line.shape.wary || r.line.wary && !size.Within(n.offer))
		}},
	}
	counts = make([]Rejection, len(rules))
	for n := range c.liveNodes() {
		if i := slices.IndexFunc(rules, func(r rule) bool { return r.rejects(n) }); i >= 0 {
			counts[i] = Rejection{rules[i].name, counts[i].Nodes + 1}
		} else {
			open++
		}
	}
	return slices.DeleteFunc(counts, func(r Rejection) bool { return r.Nodes == 0 }), open
}
