package jobs_test

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

func TestRetryRunsElsewhereAndKeepsOnlyItsOwnOutput(t *testing.T) {
	c := start(t, 3)
	job := c.run(` [{name: a, run: 'echo try $FALLOW_ATTEMPT; test $FALLOW_ATTEMPT = 3', output: /out}]`, client.Succeeded)
	c.wantAttempts(job.ID, "a failed, a failed, a succeeded")
	c.wantParts("/out", "try 3\n")
	nodes := map[string]bool{}
	for _, a := range c.attempts(job.ID) {
		nodes[a.Node] = true
	}
	equal(t, "nodes tried", len(nodes), 3)
}

func TestFailingCommandFailsItsJob(t *testing.T) {
	c := start(t, 2)
	id := c.submit(`
- {name: slow, run: '` + hang + `', output: /slow}
- {name: bad, run: 'seq 200000 >&2; echo the cause >&2; exit 7', retries: 1, cores: 8}
- {name: never, run: cat, from: bad}`)
	c.awaitHang(id, 1)
	c.addLargeNode()

	job := c.awaitEnd(id, client.Failed)
	contains(t, "the error", job.Error, `task 0 of stage "bad" failed 2 times`, "exit status 7", "\n200000\nthe cause")
	c.wantAttempts(id, "slow cancelled, bad failed, bad failed")
	equal(t, "the exit status", c.attempts(id)[2].ExitStatus, 7)
	c.wantAbsent("/slow")

	log := c.log(id, 3)
	if len(job.Error) > 3<<10 || len(log) > 200<<10 {
		t.Errorf("the error has %d bytes and the log %d", len(job.Error), len(log))
	}
	if !strings.HasPrefix(log, "1\n2\n") || !strings.Contains(log, " bytes left out]\n") || !strings.HasSuffix(log, "the cause\n") {
		t.Error("the log is not the start, a gap and the end")
	}
	for _, number := range []int{-1, 0, 4} {
		is(t, fmt.Sprint("the log of attempt ", number), errOf(c.user.Log(t.Context(), id, number)), fs.ErrNotExist)
	}
}

func TestLimits(t *testing.T) {
	c := start(t, 1)
	for stage, want := range map[string]string{
		`run: sleep 86400, timeout: 50ms`: "longer than its timeout of 50ms",
		`run: 'x=$(head -c 30000000 /dev/zero | tr "\0" x); sleep 86400; true', memory: 8MiB`: "over its limit of 8.0 MiB",
		`run: 'printf "\377bad" >&2; kill -9 $$'`:                                             "killed by signal SIGKILL; its standard error ends:\n\uFFFDbad",
	} {
		job := c.run(" [{name: a, retries: 0, "+stage+"}]", client.Failed)
		contains(t, stage, job.Error, want)
		c.wantAttempts(job.ID, "a failed")
	}
}

func TestCancel(t *testing.T) {
	c := start(t, 1)
	queued := c.submit(` [{name: a, run: cat, cores: 8}]`)
	running := c.submit(` [{name: a, run: 'echo $$ >&2; echo partial; ` + hang + `', output: /out, cores: 2}]`)
	c.awaitHang(running, 1)
	for _, id := range []string{queued, running, running} {
		c.Must(c.user.Cancel(t.Context(), id))
		job, err := c.user.Job(t.Context(), id)
		c.Must(err)
		equal(t, "the state", job.State, client.Cancelled)
	}
	c.wantAttempts(queued, "")
	c.wantAttempts(running, "a cancelled")
	c.wantAbsent("/out")

	pid, err := strconv.Atoi(strings.Fields(c.log(running, 1))[0])
	c.Must(err)
	daemontest.Eventually(t, func() error {
		if syscall.Kill(pid, 0) == nil {
			return fmt.Errorf("process %d lives", pid)
		}
		return nil
	})

	// This needs the room back.
	done := c.run(` [{name: a, run: cat, cores: 2}]`, client.Succeeded)
	contains(t, "cancelling too late", fmt.Sprint(c.user.Cancel(t.Context(), done.ID)), "has already succeeded")
}

func TestLostNodeCostsOnlyWhatRanOnIt(t *testing.T) {
	c := start(t, 3)
	id := c.submit(`
- {name: a, tasks: 3, run: 'echo $FALLOW_TASK; echo on $FALLOW_NODE >&2', cores: 2}
- {name: b, from: a, run: 'xargs; test $FALLOW_ATTEMPT != 4 || ` + hang + `', retries: 0, output: /out}`)
	lost := c.awaitHang(id, 4).Node
	c.Must(c.Reimage(t.Context(), lost))

	c.awaitEnd(id, client.Succeeded)
	c.wantParts("/out", "0 1 2\n")
	c.wantAttempts(id, "a succeeded, a succeeded, a succeeded, b failed, b succeeded")
	attempts := c.attempts(id)
	contains(t, "the lost attempt", attempts[3].Error, "node was lost")
	equal(t, "its log", c.log(id, 4), "hanging\n")
	for _, a := range attempts[:3] {
		equal(t, "an earlier log", c.log(id, a.Number), "on "+a.Node+"\n")
	}
}

func TestRestartRedoesOnlyWhatWasNotCommitted(t *testing.T) {
	c := start(t, 3)
	succeeded := c.run(` [{name: a, run: cat, output: /once}]`, client.Succeeded).ID
	c.Must(c.user.RemoveAll(t.Context(), "/once"))
	failed := c.run(` [{name: a, run: exit 1, retries: 0}]`, client.Failed).ID
	cancelled := c.submit(` [{name: a, run: '` + hang + `'}]`)
	c.awaitHang(cancelled, 1)
	c.Must(c.user.Cancel(t.Context(), cancelled))

	c.put("/in", "x\ny\n")
	queued := c.submit(` [{name: a, run: cat, input: /in, cores: 8, output: /queued}]`)
	midway := c.submit(`
- {name: a, input: /in, tasks: 2, run: cat}
- {name: b, from: a, run: 'xargs; test $FALLOW_ATTEMPT != 3 || ` + hang + `', retries: 0, output: /out}`)
	c.awaitHang(midway, 3)
	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	c.addLargeNode()

	c.awaitEnd(midway, client.Succeeded)
	c.wantAttempts(midway, "a succeeded, a succeeded, b failed, b succeeded")
	c.wantParts("/out", "x y\n")
	c.awaitEnd(queued, client.Succeeded)
	c.wantParts("/queued", "x\ny\n")

	for id, state := range map[string]client.State{succeeded: client.Succeeded, failed: client.Failed, cancelled: client.Cancelled} {
		c.awaitEnd(id, state)
		c.wantAttempts(id, "a "+string(state))
	}
	c.wantAbsent("/once")
}
