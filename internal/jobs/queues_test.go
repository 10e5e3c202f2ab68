package jobs_test

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// An operator makes the calls that the client package leaves out.
type operator struct {
	wire.ClusterClient
	wire.JobsClient
}

func (c cluster) operator() operator {
	c.t.Helper()
	admin, err := auth.Load(c.Admin())
	c.Must(err)
	leader, err := rpc.DialLeader(admin, time.Minute)
	c.Must(err)
	c.t.Cleanup(func() { c.Must(leader.Close()) })
	return operator{wire.NewClusterClient(leader), wire.NewJobsClient(leader)}
}

// setQueue gives the queue no patience, and the given notice.
func (c cluster) setQueue(q *wire.QueueSettings, notice time.Duration) {
	c.t.Helper()
	q.PreemptAfter, q.Notice = new(int64(0)), new(int64(notice))
	c.Must(errOf(c.operator().SetQueue(c.t.Context(), q)))
}

func (c cluster) awaitWhy(id, cause string) (why *wire.Explanation) {
	c.t.Helper()
	o := c.operator()
	daemontest.Eventually(c.t, func() (err error) {
		if why, err = o.Why(c.t.Context(), &wire.JobRef{Id: id}); err != nil || why.Cause == cause {
			return err
		}
		return fmt.Errorf("it waits for %v", why)
	})
	return why
}

// hog takes both cores of a node in its first attempt, which never ends.
const hog = ` [{name: a, cores: 2, retries: 0, output: /hog, run: 'echo try $FALLOW_ATTEMPT; test $FALLOW_ATTEMPT != 1 || ` + hang + `'}]`

func TestPreemptedTaskSpendsNoRetryAndCoolsNoNode(t *testing.T) {
	c := start(t, 1)
	c.setQueue(&wire.QueueSettings{Name: "etl", Guarantee: &wire.Amount{Percent: 50}}, 0)
	victim := c.submit(hog)
	c.awaitHang(victim, 1)
	claimant := c.submit(" [{name: b, run: '" + hang + "'}]\nqueue: etl")

	job := c.await(victim, func(j *client.Job) bool { return j.Stages[0].Evicted > 0 && j.Waiting != "" })
	contains(t, "a node that is not cooling down", job.Waiting, "1 with cores taken by containers")
	c.awaitHang(claimant, 1)
	c.wantAttempts(victim, "a evicted")

	c.Must(c.user.Cancel(t.Context(), claimant))
	c.awaitEnd(victim, client.Succeeded)
	c.wantAttempts(victim, "a evicted, a succeeded")
	c.wantParts("/hog", "try 2\n")
	equal(t, "the reason", c.attempts(victim)[0].Error, `preempted because queue "etl" is below its guarantee`)
}

func TestWaitingQueueClosesAStreamWithoutAKill(t *testing.T) {
	c := start(t, 1)
	c.setQueue(&wire.QueueSettings{Name: "etl", Guarantee: &wire.Amount{Percent: 50}}, time.Hour)
	text := numbered(4000)
	c.put("/in", text)
	victim := c.submit(` [{name: a, input: /in, cores: 2, output: /out, run: 'if [ $FALLOW_ATTEMPT = 1 ]; then ` + crawl + `; else cat; fi'}]`)
	c.awaitHang(victim, 1)
	c.run(" [{name: b, run: cat}]\nqueue: etl", client.Succeeded)
	c.awaitEnd(victim, client.Succeeded)
	c.wantAttempts(victim, "a succeeded, a succeeded")
	contains(t, "the note", c.attempts(victim)[0].Note, `queue "etl" is below its guarantee`)
	c.wantLines("/out", text)
}

func TestGuaranteeIsNotLentBetweenStages(t *testing.T) {
	c := start(t, 1)
	c.setQueue(&wire.QueueSettings{Name: "etl", Guarantee: &wire.Amount{Percent: 50}}, 0)
	victim := c.submit(" [{name: a, cores: 2, run: '" + hang + "'}]")
	c.awaitHang(victim, 1)
	c.run(" [{name: a, run: cat}, {name: b, after: a, run: cat}, {name: c, after: b, run: cat}]\nqueue: etl", client.Succeeded)
	c.await(victim, func(j *client.Job) bool { return j.Stages[0].Running == 1 })
	c.wantAttempts(victim, "a evicted, a running")
}

func TestNoticeShowsUntilTheClaimantIsServedElsewhere(t *testing.T) {
	c := start(t, 1)
	c.setQueue(&wire.QueueSettings{Name: "default"}, time.Hour)
	victim := c.submit(hog)
	c.awaitHang(victim, 1)
	claimant, err := c.user.SubmitWith(t.Context(), "job.yaml", []byte("priority: -1\nstages: [{name: b, run: cat}]"), client.SubmitOptions{Priority: new(1)})
	c.Must(err)

	c.await(victim, func(*client.Job) bool { return c.attempts(victim)[0].Notice != "" })
	contains(t, "the notice", c.attempts(victim)[0].Notice, "to be preempted in ", `queue "default" has a job of higher priority waiting`)
	contains(t, "why", c.awaitWhy(claimant, "preemption").Summary, `making room for 1 in queue "default"`)

	c.addLargeNode()
	c.awaitEnd(claimant, client.Succeeded)
	c.await(victim, func(*client.Job) bool { return c.attempts(victim)[0].Notice == "" })
	c.wantAttempts(victim, "a running")
}

func TestQueuesAndTheirJobsOutliveTheServer(t *testing.T) {
	c := start(t, 1)
	c.setQueue(&wire.QueueSettings{Name: "gone"}, 0)
	c.setQueue(&wire.QueueSettings{Name: "small", Limit: &wire.Amount{MilliCores: 1000}}, 0)
	c.Must(errOf(c.operator().RemoveQueue(t.Context(), &wire.QueueRef{Name: "gone"})))
	id, err := c.user.SubmitWith(t.Context(), "job.yaml", []byte("stages: [{name: a, tasks: 2, run: '"+hang+"'}]"), client.SubmitOptions{Queue: "small", Priority: new(7)})
	c.Must(err)
	c.awaitHang(id, 1)

	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	c.awaitHang(id, 2)
	why := c.awaitWhy(id, "limit")
	equal(t, "the priority", why.Job.Priority, 7)
	equal(t, "nodes with room", why.OpenNodes, 1)
	list, err := c.operator().Queues(t.Context(), &wire.Empty{})
	c.Must(err)
	var got []string
	for _, q := range list.Queues {
		got = append(got, fmt.Sprint(q.Settings.Name, " ", q.Used.MilliCores, " of ", q.Demand.MilliCores))
	}
	equal(t, "the queues", strings.Join(got, ", "), "default 0 of 0, small 1000 of 2000")
	is(t, "removing it", errOf(c.operator().RemoveQueue(t.Context(), &wire.QueueRef{Name: "small"})), fault.ErrNotEmpty)
}

func TestSubmitChecksWhatOverridesTheSpec(t *testing.T) {
	c := start(t, 1)
	submit := func(opts client.SubmitOptions) error {
		return errOf(c.user.SubmitWith(t.Context(), "job.yaml", []byte("stages: [{name: a, run: cat}]"), opts))
	}
	is(t, "a priority that would wrap to zero", submit(client.SubmitOptions{Priority: new(1 << 32)}), fs.ErrInvalid)
	is(t, "a queue that no key could name", submit(client.SubmitOptions{Queue: "default\x00"}), fs.ErrNotExist)
}

func TestWhyKnowsTheStagesOfSQL(t *testing.T) {
	c := start(t, 1)
	// The node has that much memory, but not beyond its reserve.
	id, err := c.user.Submit(t.Context(), "large.sql", []byte("SET task_memory = '7GiB'; SELECT 1"))
	c.Must(err)
	why := c.awaitWhy(id, "room")
	if len(why.Stages) != 1 || why.Stages[0].Waiting != 1 || len(why.RuledOut) != 1 || why.RuledOut[0].Rule != "too small" {
		t.Errorf("it waits for %v", why)
	}
}
