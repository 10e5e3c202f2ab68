package spec

import (
	"fmt"
	"slices"
	"strings"
)

// A linker adds drafts to the job, each after those it depends on.
type linker struct {
	*parser
	drafts map[string]*draft
	names  []string       // in the file's order
	index  map[string]int // in Stages, of those added
	path   []string       // those being added; each depends on the next
}

// link fills in Stages, and checks what involves more than one of them.
func (p *parser) link(drafts []*draft) error {
	l := linker{parser: p, drafts: map[string]*draft{}, index: map[string]int{}}
	for _, d := range drafts {
		if first := l.drafts[d.Name]; first != nil {
			return p.Errorf(d.Line, "stage %q is defined twice; the first is on line %d", d.Name, first.Line)
		}
		l.drafts[d.Name], l.names = d, append(l.names, d.Name)
	}
	for _, d := range drafts {
		if err := l.add(d); err != nil {
			return err
		}
	}
	if err := l.checkOneToOne(); err != nil {
		return err
	}
	return p.checkOutputs(drafts)
}

func (l *linker) add(d *draft) (err error) {
	if _, added := l.index[d.Name]; added {
		return nil
	}
	l.path = append(l.path, d.Name)
	if d.From, err = l.addAll(d, "reads from", d.from); err != nil {
		return err
	}
	if d.Side, err = l.addAll(d, "reads from", d.side); err != nil {
		return err
	}
	if d.After, err = l.addAll(d, "runs after", d.after); err != nil {
		return err
	}
	l.path = l.path[:len(l.path)-1]
	l.index[d.Name] = len(l.Stages)
	l.Stages = append(l.Stages, d.Stage)
	return nil
}

// addAll adds the stages that d refers to, and returns their indexes.
func (l *linker) addAll(d *draft, verb string, refs []reference) ([]int, error) {
	var indexes []int
	for _, ref := range refs {
		other := l.drafts[ref.name]
		if other == nil {
			others := slices.DeleteFunc(slices.Clone(l.names), func(name string) bool { return name == d.Name })
			return nil, l.Errorf(ref.line, "stage %q %s %q; %s", d.Name, verb, ref.name, suggest(ref.name, "other stages", others))
		}
		if i := slices.Index(l.path, ref.name); i >= 0 {
			cycle := fmt.Sprintf("%q", d.Name)
			for _, name := range l.path[i:] {
				cycle += fmt.Sprintf(" -> %q", name)
			}
			return nil, l.Errorf(ref.line, "stages form a cycle, each waiting for the next: %s", cycle)
		}
		if err := l.add(other); err != nil {
			return nil, err
		}
		indexes = append(indexes, l.index[ref.name])
	}
	return indexes, nil
}

// checkOneToOne refuses a one-to-one edge whose ends must differ in their
// numbers of tasks, also where a number is handed down through such edges.
func (l *linker) checkOneToOne() error {
	// stated[i] is the stage that fixes how many tasks stage i has, if any does.
	stated := make([]*Stage, len(l.Stages))
	for i := range l.Stages {
		s := &l.Stages[i]
		line := l.drafts[s.Name].lines["from"]
		if s.Tasks > 0 {
			stated[i], line = s, l.drafts[s.Name].lines["tasks"]
		}
		if s.Edge != OneToOne {
			continue
		}
		for _, from := range s.From {
			switch a, b := stated[i], stated[from]; {
			case a == nil:
				stated[i] = b
			case b != nil && a.Tasks != b.Tasks:
				return l.Errorf(line, "the one-to-one edge into stage %q needs equal numbers of tasks, but %q has %d and %q has %d",
					s.Name, a.Name, a.Tasks, b.Name, b.Tasks)
			}
		}
	}
	return nil
}

// checkOutputs refuses outputs that overlap: each is put in place whole, so one
// would replace the other.
func (p *parser) checkOutputs(drafts []*draft) error {
	for i, d := range drafts {
		for _, earlier := range drafts[:i] {
			if within(d.Output, earlier.Output) || within(earlier.Output, d.Output) {
				return p.Errorf(d.OutputLine, "output %s of stage %q overlaps output %s of stage %q on line %d; give each its own folder",
					d.Output, d.Name, earlier.Output, earlier.Name, earlier.OutputLine)
			}
		}
	}
	return nil
}

// within reports whether name is the folder dir or lies under it.
func within(name, dir string) bool {
	rest, ok := strings.CutPrefix(name, dir)
	return ok && dir != "" && (rest == "" || rest[0] == '/')
}
