package scheduler

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fallow/fallow/internal/tenancy"
)

// An Explanation says how the scheduler sees a job, and why it waits.
type Explanation struct {
	Length  string   // "short", "medium" or "long"
	Classes []string // the classes that it prefers, sorted
	Waiting int      // requests not yet granted

	// Wants is the size of the oldest waiting request, and RuledOut counts the
	// nodes by the first rule that keeps that request off them.
	Wants    tenancy.Resources
	RuledOut []Rejection
}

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
	cores := strconv.FormatFloat(float64(e.Wants.MilliCores)/1000, 'f', -1, 64) + " core"
	if e.Wants.MilliCores != 1000 {
		cores += "s"
	}
	why := "there are no nodes"
	if len(e.RuledOut) > 0 {
		counts := make([]string, len(e.RuledOut))
		for i, r := range e.RuledOut {
			counts[i] = fmt.Sprintf("%d %s", r.Nodes, r.Rule)
		}
		why = "nodes: " + strings.Join(counts, ", ")
	}
	return fmt.Sprintf("waiting for %s and %s; %s", cores, humanize.IBytes(uint64(e.Wants.Memory)), why)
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
		e.Wants, e.RuledOut = oldest.Resources, c.rejections(oldest)
	}
	return e
}

func (c *Core) rejections(r *request) []Rejection {
	size := r.Resources
	rules := []struct {
		name    string
		rejects func(*node) bool
	}{
		{"too small", func(n *node) bool { return !size.Within(n.Capacity) }},
		{"too busy with the tenant", func(n *node) bool { return !size.Within(n.Headroom) }},
		{"cooling down after an eviction", c.isCooling},
		{"with cores taken by containers", func(n *node) bool { return n.allocated.MilliCores+size.MilliCores > n.Headroom.MilliCores }},
		{"with memory taken by containers", func(n *node) bool { return n.allocated.Memory+size.Memory > n.Headroom.Memory }},
		{"avoided after a failure", func(n *node) bool { return c.holdsOut(r) && slices.Contains(r.Avoid, n.Name) }},
		{"kept for a larger request", func(n *node) bool { return n.claimant != nil }},
		{"likely to be wanted by the tenant too soon", func(*node) bool { return r.queue != nil && r.queue.shape.wary }},
	}
	counts := make([]Rejection, len(rules))
	for n := range c.liveNodes() {
		for i, rule := range rules {
			if rule.rejects(n) {
				counts[i] = Rejection{rule.name, counts[i].Nodes + 1}
				break
			}
		}
	}
	return slices.DeleteFunc(counts, func(r Rejection) bool { return r.Nodes == 0 })
}
