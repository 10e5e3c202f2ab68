package dag

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/fallow/fallow/internal/tenancy"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// TestTranscripts replays testdata/*.txt. A line at the margin is a comment or a
// command, and the indented line below it is the graph's answer. Tasks are named
// STAGE.INDEX. The commands:
//
//	stage NAME TASKS [needs=A,B] [retries=] [cores=] [gib=]
//	start                    a new graph of the stages so far, as after a restart
//	next                     take every task that may run
//	succeed TASK..., fail TASK, interrupt TASK...
//	peak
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
			var got []byte
			for line := range strings.Lines(string(want)) {
				if line[0] == ' ' {
					continue
				}
				got = append(got, line...)
				if words := strings.Fields(line); len(words) > 0 && line[0] != '#' {
					if answer := p.play(words[0], words[1:]); answer != "" {
						got = fmt.Appendf(got, "  %s\n", answer)
					}
				}
			}
			if *update {
				if err := os.WriteFile(path, got, 0o644); err != nil {
					t.Fatal(err)
				}
			} else if d := diff.Diff(path, want, "got", got); d != nil {
				t.Errorf("%s\nIf the change is right, run with -update.", d)
			}
		})
	}
}

type player struct {
	t      *testing.T
	names  []string
	stages []Stage
	graph  *Graph
}

func (p *player) play(command string, args []string) (answer string) {
	switch command {
	case "stage":
		p.addStage(args[0], p.number(args[1]), args[2:])
	case "start":
		p.graph = New(p.stages)
	case "next":
		answer = "run:"
		for t, ok := p.graph.Next(); ok; t, ok = p.graph.Next() {
			answer += fmt.Sprintf(" %s.%d", p.names[t.Stage], t.Index)
		}
		if answer == "run:" {
			return "nothing"
		}
	case "succeed":
		for _, name := range args {
			p.graph.Succeeded(p.task(name))
		}
	case "interrupt":
		for _, name := range args {
			p.graph.Interrupted(p.task(name))
		}
	case "fail":
		failures, retry := p.graph.Failed(p.task(args[0]))
		return fmt.Sprintf("failure %d, retry %t", failures, retry)
	case "peak":
		peak := p.graph.Peak()
		return fmt.Sprintf("%d cores, %d GiB", peak.MilliCores/1000, peak.Memory>>30)
	default:
		p.t.Fatalf("unknown command %q", command)
	}
	return answer
}

func (p *player) addStage(name string, tasks int, options []string) {
	s := Stage{Tasks: tasks, Resources: tenancy.Resources{MilliCores: 1000, Memory: 1 << 30}}
	for _, option := range options {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "needs":
			for need := range strings.SplitSeq(value, ",") {
				s.Needs = append(s.Needs, slices.Index(p.names, need))
			}
		case "retries":
			s.Retries = p.number(value)
		case "cores":
			s.Resources.MilliCores = int64(p.number(value)) * 1000
		case "gib":
			s.Resources.Memory = int64(p.number(value)) << 30
		default:
			p.t.Fatalf("unknown option %q", option)
		}
	}
	p.names, p.stages = append(p.names, name), append(p.stages, s)
}

func (p *player) task(name string) Task {
	stage, index, _ := strings.Cut(name, ".")
	return Task{slices.Index(p.names, stage), p.number(index)}
}

func (p *player) number(s string) int {
	n, err := strconv.Atoi(s)
	if err != nil {
		p.t.Fatal(err)
	}
	return n
}
