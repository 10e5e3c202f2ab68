package scheduler

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/transcript"
)

// TestTranscripts replays testdata/*.txt. Sizes are CORES/GIB. The commands:
//
//	policy NAME                      start afresh
//	class NAME PATTERN MEAN PEAK TENANTS
//	node NAME HEADROOM [tenant=] [rack=] [cpu=] [overcommit=]    of capacity 12/48
//	queue NAME [weight=] [guarantee=] [limit=]     with the default waits and notice
//	job ID [last=DURATION] [peak=SIZE] [queue=] [priority=]
//	ask JOB SIZE [times=] [near=] [avoid=]         requests are named JOB.1, JOB.2, ...
//	release REQUEST..., evict REQUEST..., cancel REQUEST...
//	remove-node NAME, remove-job ID, remove-queue NAME
//	wait DURATION                    stops at each deadline on the way
//	why JOB, allocated NODE, queues
func TestTranscripts(t *testing.T) {
	transcript.Run(t, "testdata/*.txt", func() func(*transcript.Command) { return newPlayer(Classes).play })
}

type player struct {
	*transcript.Command
	core    *Core
	now     time.Time
	classes classify.Result
	asked   map[string]int
	names   map[Ticket]string
	tickets map[string]Ticket
}

func newPlayer(policy Policy) *player {
	return &player{core: NewCore(policy, 1), asked: map[string]int{}, names: map[Ticket]string{}, tickets: map[string]Ticket{}}
}

func (p *player) play(c *transcript.Command) {
	if c.Name == "policy" {
		*p = *newPlayer(Policy(c.Args[0]))
		return
	}
	p.Command = c
	if c.Name == "queues" {
		p.listQueues()
	} else {
		p.run(c.Args[0], c.Args[1:], c.Options)
	}
	p.schedule("")
}

func (p *player) schedule(prefix string) {
	for _, g := range p.core.Schedule() {
		p.Say("%s%s runs on %s", prefix, p.names[g.Ticket], g.Node)
	}
	for _, n := range p.core.Notices() {
		if n.Kind == Warn {
			p.Say("%swarn %s for %v: %s", prefix, p.names[n.Ticket], n.Due.Sub(p.now), n.Reason)
		} else {
			p.Say("%s%s %s", prefix, n.Kind, p.names[n.Ticket])
		}
	}
}

func (p *player) run(name string, args []string, options map[string]string) {
	switch p.Name {
	case "class":
		p.classes.Classes = append(p.classes.Classes, classify.Class{
			Name: name, Pattern: classify.Pattern(args[0]), Mean: p.Float(args[1]), Peak: p.Float(args[2]), Tenants: strings.Split(args[3], ","),
		})
		p.core.SetClasses(p.classes)
	case "node":
		p.core.UpdateNode(Node{
			Name: name, Tenant: cmp.Or(options["tenant"], name), Rack: options["rack"],
			Capacity: size(12, 48), Headroom: p.size(args[0]), Usage: tenancy.Usage{CPU: p.Float(options["cpu"])},
			Overcommit: p.Float(options["overcommit"]),
		})
	case "queue":
		q := NewQueue(name)
		q.Weight, q.Guarantee, q.Limit = p.Float(cmp.Or(options["weight"], "1")), p.amount(options["guarantee"]), p.amount(options["limit"])
		p.core.SetQueue(q)
	case "job":
		p.core.AddJob(Job{
			ID: name, LastRun: p.Duration(options["last"]), Peak: p.size(options["peak"]), Queue: options["queue"], Priority: p.Int(options["priority"]),
		})
	case "ask":
		p.ask(Request{Job: name, Resources: p.size(args[0]), Near: p.List("near"), Avoid: p.List("avoid")}, max(p.Int(options["times"]), 1))
	case "release", "evict":
		for _, name := range p.Args {
			p.core.Release(Grant{Ticket: p.tickets[name]}, p.Name == "evict")
		}
	case "cancel":
		for _, name := range p.Args {
			p.core.Cancel(p.tickets[name])
		}
	case "remove-node":
		p.core.RemoveNode(name)
	case "remove-job":
		for _, ticket := range p.core.RemoveJob(name) {
			p.Say("%s is withdrawn", p.names[ticket])
		}
	case "remove-queue":
		p.core.RemoveQueue(name)
	case "wait":
		p.wait(p.Duration(name))
	case "why":
		e := p.core.Explain(name)
		p.Say("%s, prefers %v, %d waiting", e.Length, e.Classes, e.Waiting)
		if e.Waiting > 0 {
			p.Say("%s: %v", e.Cause, e)
		}
	case "allocated":
		p.Say("%s", sizeText(p.core.Allocated(name)))
	default:
		p.Unknown()
	}
}

func (p *player) ask(r Request, times int) {
	for range times {
		ticket, err := p.core.Submit(r)
		if err != nil {
			p.Say("error: %v", err)
			return
		}
		p.asked[r.Job]++
		p.names[ticket] = fmt.Sprint(r.Job, ".", p.asked[r.Job])
		p.tickets[p.names[ticket]] = ticket
	}
}

func (p *player) wait(d time.Duration) {
	start, end := p.now, p.now.Add(d)
	for next, ok := p.core.Deadline(); ok && next.Before(end); next, ok = p.core.Deadline() {
		p.now = next
		p.core.Advance(p.now)
		p.schedule(fmt.Sprint("after ", p.now.Sub(start), ": "))
	}
	p.now = end
	p.core.Advance(p.now)
}

func (p *player) listQueues() {
	for _, q := range p.core.Queues() {
		p.Say("%s uses %s, wants %s, share %s", q.Name, sizeText(q.Used), sizeText(q.Demand), sizeText(q.Share))
	}
}

func size(cores, gib int) tenancy.Resources {
	return tenancy.Resources{MilliCores: int64(cores) * 1000, Memory: int64(gib) << 30}
}

func sizeText(r tenancy.Resources) string {
	return fmt.Sprintf("%.3g/%.3g", float64(r.MilliCores)/1000, float64(r.Memory)/(1<<30))
}

func (p *player) size(s string) tenancy.Resources {
	cores, gib, _ := strings.Cut(s, "/")
	return size(p.Int(cores), p.Int(gib))
}

func (p *player) amount(s string) Amount {
	a, err := ParseAmount(cmp.Or(s, "none"))
	p.Must(err)
	return a
}
