package scheduler

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

const benchJobs = 1000

// A fleet is 4,000 nodes with 32,000 spare cores, in 100 racks and 12 classes,
// shared by 1,000 jobs that ask for three sizes near three random nodes.
type fleet struct {
	*Core
	rng     *rand.Rand
	members []Node
}

// newFleet deals the jobs to so many queues, if any, and gives them priorities.
func newFleet(core *Core, queues int) *fleet {
	f := &fleet{Core: core, rng: rand.New(rand.NewPCG(1, 0))}
	classes := make([]classify.Class, 12)
	for i := range classes {
		pattern := []classify.Pattern{classify.Periodic, classify.Constant, classify.Unpredictable}[i%3]
		classes[i] = classify.Class{Name: fmt.Sprint(i), Pattern: pattern, Mean: 0.1, Peak: 0.3, Tenants: []string{fmt.Sprint(i)}}
	}
	f.SetClasses(classify.Result{Classes: classes})
	for i := range 4000 {
		n := Node{Name: fmt.Sprint("n", i), Tenant: fmt.Sprint(i % 12), Rack: fmt.Sprint(i / 40), Capacity: size(12, 32), Headroom: size(8, 16)}
		f.members = append(f.members, n)
		f.UpdateNode(n)
	}
	for i := range queues {
		q := NewQueue(fmt.Sprint(i))
		q.Weight, q.Guarantee, q.Limit = float64(1+i%4), Amount{Percent: 50 / float64(queues)}, Amount{Percent: 150 / float64(queues)}
		f.SetQueue(q)
	}
	for i := range benchJobs {
		j := Job{ID: fmt.Sprint(i), LastRun: time.Duration(i) * time.Second, Peak: size(100, 200)}
		if queues > 0 {
			j.Queue, j.Priority = fmt.Sprint(i%queues), i%3
		}
		f.AddJob(j)
	}
	return f
}

func (f *fleet) request(job string) Request {
	sizes := [...]tenancy.Resources{size(1, 1), size(1, 4), size(2, 2)}
	near := make([]string, 3)
	for i := range near {
		near[i] = f.members[f.rng.IntN(len(f.members))].Name
	}
	return Request{Job: job, Resources: sizes[f.rng.IntN(len(sizes))], Near: near}
}

// fill submits count requests, and returns those granted.
func (f *fleet) fill(b *testing.B, count int) []Grant {
	for i := range count {
		submit(b, f.Core, f.request(fmt.Sprint(i%benchJobs)), 1)
	}
	return f.Schedule()
}

// BenchmarkPlacement ends a random container and submits a new request in each
// round, on a cluster that is half full, and on one with a long backlog.
func BenchmarkPlacement(b *testing.B) {
	for _, policy := range []Policy{Forecast, Classes, Current, MostFree} {
		for _, queues := range []int{0, 50} {
			for _, requests := range []int{12_000, 50_000} {
				b.Run(fmt.Sprintf("%s/queues=%d/requests=%d", policy, queues, requests), func(b *testing.B) {
					f := newFleet(NewCore(policy, 1), queues)
					f.churn(b, f.fill(b, requests))
				})
			}
		}
	}
}

// churn runs at 50,000 rounds a second of the core's time, so reviews weigh as
// they would at that rate.
func (f *fleet) churn(b *testing.B, running []Grant) {
	var now time.Time
	placed := 0
	for b.Loop() {
		now = now.Add(time.Second / 50_000)
		f.Advance(now)
		i := f.rng.IntN(len(running))
		ended := running[i]
		running[i] = running[len(running)-1]
		f.Release(ended, false)
		submit(b, f.Core, f.request(ended.Job), 1)
		grants := f.Schedule()
		running = append(running[:len(running)-1], grants...)
		placed += len(grants)
	}
	b.ReportMetric(float64(placed)/b.Elapsed().Seconds(), "placements/s")
}

// BenchmarkPreemption has a queue take a quarter of a full cluster back from 50
// others. The longest step is how long every other call would have to wait.
func BenchmarkPreemption(b *testing.B) {
	var longest, simulated time.Duration
	for b.Loop() {
		f := newFleet(NewCore(DefaultPolicy, 1), 50)
		f.fill(b, 50_000)
		owed := NewQueue("owed")
		owed.Guarantee = Amount{Resources: size(8000, 0)}
		f.SetQueue(owed)
		f.AddJob(Job{ID: "owed", Queue: "owed"})
		submit(b, f.Core, Request{Job: "owed", Resources: size(2, 2)}, 4000)
		for simulated = 0; len(f.jobs["owed"].waiting) > 0; simulated += time.Second {
			if simulated > 10*time.Minute {
				b.Fatal(f.Explain("owed"))
			}
			start := time.Now()
			f.Advance(time.Time{}.Add(simulated))
			f.Schedule()
			longest = max(longest, time.Since(start))
			for _, n := range f.Notices() {
				if n.Kind == Kill {
					f.Release(Grant{Ticket: n.Ticket}, false)
				}
			}
		}
	}
	b.ReportMetric(float64(longest.Microseconds())/1000, "ms/longest-step")
	b.ReportMetric(simulated.Seconds(), "simulated-s")
}

// BenchmarkHeartbeat updates the nodes of a full cluster with a long backlog.
// With overcommit, it is full for all jobs, or only for the one that there is.
func BenchmarkHeartbeat(b *testing.B) {
	for _, c := range []struct {
		overcommit float64
		jobs       int
	}{{1, benchJobs}, {4, benchJobs}, {4, 1}} {
		b.Run(fmt.Sprintf("overcommit=%v/jobs=%d", c.overcommit, c.jobs), func(b *testing.B) {
			s := NewService(DefaultPolicy, 1)
			f := newFleet(s.core, 0)
			f.overcommit(c.overcommit)
			for i := range 50_000 {
				submit(b, f.Core, f.request(fmt.Sprint(i%c.jobs)), 1)
			}
			f.Schedule()
			for b.Loop() {
				n := f.members[f.rng.IntN(len(f.members))]
				n.Headroom.Memory += f.rng.Int64N(1 << 20) // never enough for another container
				n.Usage.CPU = f.rng.Float64()
				s.UpdateNode(n)
			}
		})
	}
}

// BenchmarkOvercommit is BenchmarkPlacement where every real core is taken, with
// virtual room to spare and without.
func BenchmarkOvercommit(b *testing.B) {
	for _, requests := range []int{27_000, 50_000} {
		b.Run(fmt.Sprint("requests=", requests), func(b *testing.B) {
			f := newFleet(NewCore(DefaultPolicy, 1), 0)
			f.overcommit(4)
			f.churn(b, f.fill(b, requests))
		})
	}
}

func (f *fleet) overcommit(factor float64) {
	for i := range f.members {
		f.members[i].Overcommit = factor
		f.UpdateNode(f.members[i])
	}
}
