package dag

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/transcript"
)

// TestTranscripts replays testdata/*.txt. Tasks are named STAGE.INDEX. The commands:
//
//	stage NAME TASKS [needs=A,B] [retries=] [cores=] [gib=] [open=yes]
//	start                    a new graph of the stages so far, as after a restart
//	next                     take every task that may run
//	succeed TASK..., fail TASK, interrupt TASK...
//	add TASK, lose TASK, close STAGE
//	peak
func TestTranscripts(t *testing.T) {
	transcript.Run(t, "testdata/*.txt", func() func(*transcript.Command) { return new(player).play })
}

type player struct {
	names  []string
	stages []Stage
	graph  *Graph
}

func (p *player) play(c *transcript.Command) {
	switch c.Name {
	case "stage":
		p.addStage(c)
	case "start":
		p.graph = New(p.stages)
	case "next":
		var names []string
		for t, ok := p.graph.Next(); ok; t, ok = p.graph.Next() {
			names = append(names, fmt.Sprint(p.names[t.Stage], ".", t.Index))
		}
		if len(names) == 0 {
			c.Say("nothing")
		} else {
			c.Say("run: %s", strings.Join(names, " "))
		}
	case "succeed":
		for _, name := range c.Args {
			p.graph.Succeeded(p.task(c, name))
		}
	case "interrupt":
		for _, name := range c.Args {
			p.graph.Interrupted(p.task(c, name))
		}
	case "add":
		p.graph.Add(p.task(c, c.Args[0]))
	case "lose":
		p.graph.Lost(p.task(c, c.Args[0]))
	case "close":
		p.graph.Close(slices.Index(p.names, c.Args[0]))
	case "fail":
		failures, retry := p.graph.Failed(p.task(c, c.Args[0]))
		c.Say("failure %d, retry %t", failures, retry)
	case "peak":
		peak := p.graph.Peak()
		c.Say("%d cores, %d GiB", peak.MilliCores/1000, peak.Memory>>30)
	default:
		c.Unknown()
	}
}

func (p *player) addStage(c *transcript.Command) {
	cores, gib := c.Int(cmp.Or(c.Options["cores"], "1")), c.Int(cmp.Or(c.Options["gib"], "1"))
	s := Stage{
		Tasks: c.Int(c.Args[1]), Retries: c.Int(c.Options["retries"]), Open: c.Options["open"] != "",
		Resources: tenancy.Resources{MilliCores: int64(cores) * 1000, Memory: int64(gib) << 30},
	}
	for _, need := range c.List("needs") {
		s.Needs = append(s.Needs, slices.Index(p.names, need))
	}
	p.names, p.stages = append(p.names, c.Args[0]), append(p.stages, s)
}

func (p *player) task(c *transcript.Command, name string) Task {
	stage, index, _ := strings.Cut(name, ".")
	return Task{slices.Index(p.names, stage), c.Int(index)}
}
