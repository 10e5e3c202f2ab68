package manager

import "time"

// A task straggles once half of its stage has succeeded, and it has run for twice
// their mean and for leastLag more. No more than one in maxTwins gets a twin at a time.
const (
	leastLag = 3 * time.Second
	maxTwins = 10
)

// speculate starts a second attempt at a stage's stragglers, on other nodes. The first
// to finish counts. A stream needs none: what a slow attempt does not get to, others take.
func (d *driver) speculate(s *stage) {
	done := len(s.commits)
	if !s.Speculate || len(s.byTask) == 0 || done == 0 || done < len(s.byTask) || !d.graph.Ready(s.index) {
		return
	}
	twins := 0
	for t := range s.tries {
		if t.speculative {
			twins++
		} else if t.began.IsZero() {
			return // a task that has not run at all needs the room more
		}
	}
	usual := d.lengths.stages[s.index].mean()
	for index, tries := range s.byTask {
		t := tries[0]
		straggles := len(tries) == 1 && !t.twinned && !t.speculative && t.ctx.Err() == nil && time.Since(t.began) > usual+max(usual, leastLag)
		if straggles && twins < max(done/maxTwins, 1) {
			t.twinned = true
			twins++
			d.launchTask(s, index, t)
		}
	}
}
