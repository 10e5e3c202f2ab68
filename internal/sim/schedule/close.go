package schedule

import "time"

// An attempt that streams stored input can be closed: it commits what it has
// done and gives up its container, and the rest of its task asks for another.
// These rules are those of a real cluster.
const (
	closeAfter             = time.Minute
	closeIfThreatenedAfter = 10 * time.Second
	// closeGrace is how long an evicted attempt has to commit.
	closeGrace = 15 * time.Second
)

// These are assumptions, and have not been measured.
const (
	// closeCost is how long a container spends on committing and on the restart.
	closeCost = time.Second
	// missShare of the closes that an eviction forces outlast their grace.
	missShare = 0.05
)

// closeIfThreatened stands for the job manager's polling. It is called when a is
// old enough, and then with each heartbeat, which is when a threat can arise.
func (c *cluster) closeIfThreatened(a *attempt) {
	if a.streamed && c.now-a.started >= closeIfThreatenedAfter && c.core.Threatened(a.grant) {
		c.close(a)
	}
}

func (c *cluster) close(a *attempt) {
	if a.ended || a.closing {
		return
	}
	a.closing = true
	j, done := a.job, c.now-a.started
	c.at(c.now+closeCost, func() {
		work := a.coreSeconds(done)
		*c.result.Closes++
		c.result.UsefulCoreSeconds += work
		c.result.WastedCoreSeconds += c.end(a) - work
		j.ran.CoreSeconds += work
		j.committed[a.task] += done
		j.graph.Interrupted(a.task)
		c.ask(j, 0)
	})
}
