package jobs_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/tenancy"
)

func TestYoungestIsEvictedAndWaitsForRoom(t *testing.T) {
	c := start(t, 1)
	const stages = ` [{name: a, retries: 0, run: 'test $FALLOW_ATTEMPT != 1 || ` + hang + `'}]`
	old := c.submit(stages)
	c.awaitHang(old, 1)
	young := c.submit(stages)
	c.awaitHang(young, 1)

	c.SetUsage("n1", tenancy.Usage{CPU: 0.3}) // leaves room for one
	job := c.await(young, func(j *client.Job) bool { return j.Stages[0].Evicted > 0 && j.Waiting != "" })
	equal(t, "the state", job.State, client.Running)
	c.wantAttempts(young, "a evicted")
	contains(t, "the reason", c.attempts(young)[0].Error, "30% of the CPU")

	c.addLargeNode()
	c.awaitEnd(young, client.Succeeded)
	c.wantAttempts(young, "a evicted, a succeeded")
	c.wantAttempts(old, "a running")
}

func TestEvictedTaskHasNotSucceededHoweverItExits(t *testing.T) {
	c := start(t, 1)
	id := c.submit(`
- name: a
  retries: 0
  output: /out
  run: |
    trap 'exit 0' HUP INT TERM
    echo try $FALLOW_ATTEMPT
    test $FALLOW_ATTEMPT != 1 || ` + hang + ` &
    wait
    exit 0`)
	c.awaitHang(id, 1)
	c.SetUsage("n1", tenancy.Usage{Memory: 0.9})
	c.await(id, func(j *client.Job) bool { return j.Stages[0].Evicted > 0 })
	c.SetUsage("n1", tenancy.Usage{})

	c.awaitEnd(id, client.Succeeded)
	c.wantAttempts(id, "a evicted, a succeeded")
	contains(t, "the reason", c.attempts(id)[0].Error, "90% of the memory")
	c.wantParts("/out", "try 2\n")
}

func TestTasksRunNearTheirData(t *testing.T) {
	c := start(t, 4)
	var stages strings.Builder
	for i := range 8 {
		node, path := fmt.Sprint("n", i%4+1), fmt.Sprint("/in/", i)
		there := cluster{c.Cluster, t, c.Dial(client.WithNode(node))}
		c.Must(there.write(path, "x\n", &client.CreateOptions{Replicas: 1}))
		fmt.Fprintf(&stages, "\n- {name: %s-%d, input: %s, run: cat}", node, i, path)
	}
	attempts := c.attempts(c.run(stages.String(), client.Succeeded).ID)
	equal(t, "attempts", len(attempts), 8)
	for _, a := range attempts {
		holder, _, _ := strings.Cut(a.Stage, "-")
		equal(t, "the node of "+a.Stage, a.Node, holder)
	}
}

func TestLengthComesFromTheLastGoodRun(t *testing.T) {
	c := start(t, 1)
	length := func(c cluster, name string) string {
		id := c.submit(" [{name: a, run: cat, cores: 8}]\nname: " + name)
		return c.await(id, func(j *client.Job) bool { return j.Length != "" }).Length
	}
	c.run(" [{name: a, run: cat}]\nname: quick", client.Succeeded)
	c.run(" [{name: a, run: exit 1, retries: 0}]\nname: broken", client.Failed)
	equal(t, "after a quick run", length(c, "quick"), "short")
	equal(t, "after a failure", length(c, "broken"), "medium")
	equal(t, "never run", length(c, "new"), "medium")
	equal(t, "another user's of that name", length(c.as("etl"), "quick"), "medium")
}
