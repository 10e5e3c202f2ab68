package scheduler

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// TestTranscripts replays testdata/*.txt. A line at the margin is a comment or a
// command, and the indented lines below it are what the core did in response.
// Sizes are CORES/GIB. The commands:
//
//	policy NAME                      start afresh
//	class NAME PATTERN MEAN PEAK TENANTS
//	node NAME HEADROOM [tenant=] [rack=] [cpu=]    of capacity 12/48
//	job ID [last=DURATION] [peak=SIZE]
//	ask JOB SIZE [times=] [near=] [avoid=]         requests are named JOB.1, JOB.2, ...
//	release REQUEST, evict REQUEST, cancel REQUEST
//	remove-node NAME, remove-job ID
//	wait DURATION, why JOB, allocated NODE
func TestTranscripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			p := &player{t: t}
			p.reset(Classes)
			for line := range strings.Lines(string(want)) {
				p.play(line)
			}
			if *update {
				if err := os.WriteFile(path, p.out, 0o644); err != nil {
					t.Fatal(err)
				}
			} else if d := diff.Diff(path, want, "got", p.out); d != nil {
				t.Errorf("%s\nIf the change is right, run with -update.", d)
			}
		})
	}
}

type player struct {
	t   *testing.T
	out []byte

	core    *Core
	now     time.Time
	classes classify.Result
	asked   map[string]int
	names   map[Ticket]string
	tickets map[string]Ticket
}

func (p *player) reset(policy Policy) {
	*p = player{t: p.t, out: p.out, core: NewCore(policy, 1),
		asked: map[string]int{}, names: map[Ticket]string{}, tickets: map[string]Ticket{}}
}

func (p *player) say(format string, args ...any) {
	p.out = fmt.Appendf(p.out, "  "+format+"\n", args...)
}

func (p *player) play(line string) {
	if strings.HasPrefix(line, " ") {
		return
	}
	p.out = append(p.out, line...)
	words := strings.Fields(line)
	if len(words) == 0 || words[0] == "#" {
		return
	}
	options := make(map[string]string)
	for _, w := range words {
		if key, value, ok := strings.Cut(w, "="); ok {
			options[key] = value
		}
	}
	p.run(words[0], words[1], words[2:], options)
	for _, g := range p.core.Schedule() {
		p.say("%s runs on %s", p.names[g.Ticket], g.Node)
	}
}

func (p *player) run(command, name string, args []string, options map[string]string) {
	switch command {
	case "policy":
		p.reset(Policy(name))
	case "class":
		p.classes.Classes = append(p.classes.Classes, classify.Class{
			Name: name, Pattern: classify.Pattern(args[0]), Mean: p.number(args[1]), Peak: p.number(args[2]), Tenants: list(args[3]),
		})
		p.core.SetClasses(p.classes)
	case "node":
		p.core.UpdateNode(Node{
			Name: name, Tenant: cmp.Or(options["tenant"], name), Rack: options["rack"],
			Capacity: size(12, 48), Headroom: p.size(args[0]), Usage: tenancy.Usage{CPU: p.number(options["cpu"])},
		})
	case "job":
		p.core.AddJob(Job{ID: name, LastRun: p.duration(options["last"]), Peak: p.size(options["peak"])})
	case "ask":
		for range max(int(p.number(options["times"])), 1) {
			ticket, err := p.core.Submit(Request{Job: name, Resources: p.size(args[0]), Near: list(options["near"]), Avoid: list(options["avoid"])})
			if err != nil {
				p.say("error: %v", err)
				return
			}
			p.asked[name]++
			p.names[ticket] = fmt.Sprint(name, ".", p.asked[name])
			p.tickets[p.names[ticket]] = ticket
		}
	case "release", "evict":
		p.core.Release(Grant{Ticket: p.tickets[name]}, command == "evict")
	case "cancel":
		p.core.Cancel(p.tickets[name])
	case "remove-node":
		p.core.RemoveNode(name)
	case "remove-job":
		for _, ticket := range p.core.RemoveJob(name) {
			p.say("%s is withdrawn", p.names[ticket])
		}
	case "wait":
		p.now = p.now.Add(p.duration(name))
		p.core.Advance(p.now)
	case "why":
		e := p.core.Explain(name)
		p.say("%s, prefers %v, %d waiting", e.Length, e.Classes, e.Waiting)
		if e.String() != "" {
			p.say("%v", e)
		}
	case "allocated":
		r := p.core.Allocated(name)
		p.say("%d/%d", r.MilliCores/1000, r.Memory>>30)
	default:
		p.t.Fatalf("unknown command %q", command)
	}
}

func list(s string) []string { return strings.FieldsFunc(s, func(r rune) bool { return r == ',' }) }

func size(cores, gib int) tenancy.Resources {
	return tenancy.Resources{MilliCores: int64(cores) * 1000, Memory: int64(gib) << 30}
}

func (p *player) size(s string) tenancy.Resources {
	cores, gib, _ := strings.Cut(s, "/")
	return size(int(p.number(cores)), int(p.number(gib)))
}

func (p *player) number(s string) float64 {
	x, err := strconv.ParseFloat(cmp.Or(s, "0"), 64)
	if err != nil {
		p.t.Fatal(err)
	}
	return x
}

func (p *player) duration(s string) time.Duration {
	d, err := time.ParseDuration(cmp.Or(s, "0"))
	if err != nil {
		p.t.Fatal(err)
	}
	return d
}
