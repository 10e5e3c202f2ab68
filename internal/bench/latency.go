package bench

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
)

const (
	trivial = `stages: [{name: say, run: echo hello}, {name: shout, from: say, run: tr a-z A-Z, output: /out, overwrite: true}]`
	// coldAfter is longer than nodes keep a container for reuse.
	coldAfter  = 4 * time.Second
	coldRounds = 5
	longJob    = 3 * time.Second
)

// A Latency is the median time that something small takes.
type Latency struct {
	What    string  `json:"what"`
	Seconds float64 `json:"seconds"`
}

// Latencies times a job of two trivial stages from its submission until the client
// knows of its end, beside its two commands run directly.
func Latencies(ctx context.Context, dir string, rounds int) (results []Latency, err error) {
	measure := func(what string, rounds int, rest time.Duration, do func() error) error {
		var times []float64
		for range rounds {
			err := pause(ctx, rest)
			began := time.Now()
			if err := errors.Join(err, do()); err != nil {
				return err
			}
			times = append(times, time.Since(began).Seconds())
		}
		results = append(results, Latency{what, quantile(times, 0.5)})
		return nil
	}
	if err := measure("its commands, directly", rounds, 0, func() error { return runDirectly(ctx) }); err != nil {
		return nil, err
	}
	for _, w := range []way{streamed, fixed} {
		err := withNodes(ctx, dir, w.cluster(3, workTasks), func(r *rig) error {
			job := func() error {
				_, err := r.run(ctx, trivial)
				return err
			}
			if w == fixed {
				return errors.Join(r.fill(ctx, 3*workTasks), measure("behind a long job, without overcommit", 1, 0, job))
			}
			return errors.Join(
				measure("the job, in new containers", min(rounds, coldRounds), coldAfter, job), measure("the job, again and again", rounds, 0, job),
				r.fill(ctx, 3*workTasks), measure("behind a long job", 1, 0, job), r.checkTrivial(ctx),
			)
		})
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}

func runDirectly(ctx context.Context) error {
	said, err := exec.CommandContext(ctx, "/bin/sh", "-c", "echo hello").Output()
	if err != nil {
		return err
	}
	shout := exec.CommandContext(ctx, "/bin/sh", "-c", "tr a-z A-Z")
	shout.Stdin = strings.NewReader(string(said))
	_, err = shout.Output()
	return err
}

func (r *rig) checkTrivial(ctx context.Context) error {
	var got string
	err := r.scan(ctx, "/out", func(line []byte) { got += string(line) })
	if err == nil && got != "HELLO" {
		err = fmt.Errorf("the job's output is %q", got)
	}
	return err
}

// fill returns once a long job holds all of the cluster's room, which is for so many tasks.
func (r *rig) fill(ctx context.Context, tasks int) error {
	id, err := r.client.Submit(ctx, "long.yaml", fmt.Appendf(nil, "stages: [{name: long, tasks: %d, run: sleep %v}]", 2*tasks, longJob.Seconds()))
	for wait := backoff.For(time.Minute); err == nil; {
		var job *client.Job
		if job, err = r.client.Job(ctx, id); err == nil && job.Stages[0].Running == tasks {
			return pause(ctx, longJob/10) // for its commands to start
		} else if err == nil && !wait.Wait(ctx) {
			err = errors.New("the long job has not filled the cluster")
		}
	}
	return err
}
