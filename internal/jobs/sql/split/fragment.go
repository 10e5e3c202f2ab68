package split

import (
	"fmt"
	"math"
	"slices"

	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
)

const (
	// Unless memory calls for more, a shuffle has between so many partitions and one
	// for each task that could run. Estimates may be low, and merging is cheap.
	leastPartitions = 8
	// taskShare is how much of a task's memory its share of a shuffle should take.
	taskShare = 0.25
)

// A fragment is a stage that is being planned.
type fragment struct {
	number  int // in the job, once all are known
	program *record.Program
	needs   []*fragment
	outputs []*output
	exports []*record.Export

	stream   *algebra.Node // the scan that its tasks share out, if any
	scans    []*algebra.Node
	channels []*channel
	sources  map[any]int // by what they read
	steps    []*algebra.Shared
	reasons  []string // why it has one task
}

// An output is rows that leave a fragment.
type output struct {
	*record.Output
	fragment *fragment
	node     *algebra.Node
	channel  *channel         // nil for an export
	whole    []*algebra.Table // whose rows it takes to one task
	origin   *record.Origin
}

func (p *Planner) newFragment() *fragment {
	f := &fragment{program: new(record.Program), sources: map[any]int{}}
	p.fragments = append(p.fragments, f)
	return f
}

func (f *fragment) explain(why string) {
	if why != "" && !slices.Contains(f.reasons, why) {
		f.reasons = append(f.reasons, why)
	}
}

// end has q's stage put out items of its rows.
func (p *Planner) end(q part, out *record.Output, items []string) *output {
	if q.home == nil {
		q.home = p.newFragment()
		p.attach(q, q.Node)
	}
	f := q.home
	out.Query, out.Settings = p.writer(f).Select(items, q.Node), p.settings
	o := &output{Output: out, fragment: f, node: q.Node}
	f.outputs, f.program.Outputs = append(f.outputs, o), append(f.program.Outputs, out)
	return o
}

// An Export is a query whose rows leave the job.
type Export struct {
	Node     *algebra.Node
	Settings map[string]string
	// Output says how they are written, and Items what is written of each.
	Output      func() *record.Output
	Items       []string
	Destination string
	OneTask     string // why one must write them all, if so
}

// Add plans an export. It returns where its rows will be, which is filled in by
// Fragments, and whether they will be in order there.
func (p *Planner) Add(e Export) (origins []*record.Origin, ordered bool) {
	p.settings = e.Settings
	r := p.plan(e.Node)
	if e.OneTask != "" && !r.together(nil) {
		r = p.gather(r, e.OneTask)
	}
	for _, q := range r {
		o := p.end(q, e.Output(), e.Items)
		o.Export = uint32(len(o.fragment.exports))
		o.origin, o.fragment.exports = &record.Origin{Export: o.Export}, append(o.fragment.exports, &record.Export{Destination: e.Destination})
		origins = append(origins, o.origin)
	}
	return origins, r.inOrder()
}

func (p *Planner) writer(f *fragment) (w algebra.Writer) {
	w.Leaf = func(n *algebra.Node, conditions []*algebra.Expr) string {
		switch n.Op {
		case algebra.Scan:
			return f.source(n, func() *record.Source { return f.scan(n, conditions) })
		case algebra.Receive:
			return f.receive(n.Channel.(*channel))
		case algebra.Verbatim:
			return p.verbatimQuery(f, w, n)
		}
		if s := n.Shared; !slices.Contains(f.steps, s) {
			step := &record.Step{Name: s.Name, Query: w.Query(s.Node), Settings: s.Settings}
			f.steps, f.program.Steps = append(f.steps, s), append(f.program.Steps, step)
		}
		return n.Shared.Name
	}
	return w
}

func (f *fragment) source(key any, build func() *record.Source) string {
	if _, known := f.sources[key]; !known {
		f.sources[key] = len(f.program.Sources)
		f.program.Sources = append(f.program.Sources, build())
	}
	return duck.Hole(f.sources[key])
}

func (f *fragment) scan(n *algebra.Node, conditions []*algebra.Expr) *record.Source {
	fields, names := make([]int, len(n.Columns)), make([]string, len(n.Columns))
	for i, c := range n.Columns {
		fields[i], names[i] = c.Field, c.String()
	}
	s := &record.Source{Scan: n.Table.Scan(fields, names, bounds(conditions)), Streamed: n.Channel != nil}
	if f.scans = append(f.scans, n); s.Streamed {
		f.stream = n
		return s
	}
	for _, file := range n.Table.Files {
		s.Files = append(s.Files, &record.Piece{Path: file.Path, File: file.ID, Length: file.Size, FileSize: file.Size})
	}
	return s
}

func bounds(conditions []*algebra.Expr) (all []source.Bound) {
	for _, e := range conditions {
		t, ok := e.Tests()
		if !ok || !slices.Contains([]string{"=", "<", "<=", ">", ">="}, t.Op) {
			continue
		}
		b := source.Bound{Column: t.Column.Field}
		if t.Op[0] != '<' {
			b.Low = &t.Value
		}
		if t.Op[0] != '>' {
			b.High = &t.Value
		}
		all = append(all, b)
	}
	return all
}

func (f *fragment) receive(c *channel) string {
	items, nulls := make([]string, len(c.columns)), make([]string, len(c.columns))
	for i, column := range c.columns {
		if items[i], nulls[i] = column.String(), "CAST(NULL AS "+c.stored[i]+") AS "+column.String(); c.stored[i] != column.Type {
			items[i] = algebra.CastTo(column.Ref(), column.Type).String() + " AS " + column.String()
		}
	}
	return "SELECT " + algebra.SelectList(items) + " FROM (" + f.source(c, func() *record.Source {
		f.channels = append(f.channels, c)
		f.explain(c.why)
		return &record.Source{Empty: "SELECT " + algebra.SelectList(nulls) + " WHERE false", Ranged: c.kind == record.Output_RANGED}
	}) + ")"
}

func (p *Planner) verbatimQuery(f *fragment, w algebra.Writer, n *algebra.Node) string {
	inputs := n.Inputs
	for _, v := range n.Views {
		query := v.Query
		if query == "" {
			items := make([]string, len(v.Values))
			for i, e := range v.Values {
				items[i] = e.String() + " AS " + duck.Name(v.Columns[i])
			}
			query, inputs = w.Select(items, inputs[0]), inputs[1:]
		}
		f.program.Steps = append(f.program.Steps, &record.Step{Name: duck.Name(v.Name), Query: query, View: true, Settings: p.settings})
	}
	return "FROM (" + n.SQL.String() + ")" + algebra.Named(n.Columns)
}

// Fragments returns the stages of all that has been added.
func (p *Planner) Fragments() ([]*record.Fragment, error) {
	var sorted []*fragment
	var place func(*fragment)
	placed := map[*fragment]bool{}
	place = func(f *fragment) {
		if !placed[f] {
			placed[f] = true
			for _, need := range f.needs {
				place(need)
			}
			f.number, sorted = len(sorted), append(sorted, f)
		}
	}
	for _, f := range p.fragments {
		place(f)
	}
	if p.fragments = sorted; len(sorted) > spec.MaxStages {
		p.check(algebra.Unsupported(fmt.Sprintf("it would have %d stages, and the limit is %d", len(sorted), spec.MaxStages)))
	}
	all := make([]*record.Fragment, len(sorted))
	for i, f := range sorted {
		all[i] = p.record(f)
	}
	return all, p.err
}

func (p *Planner) record(f *fragment) *record.Fragment {
	r := &record.Fragment{Name: f.name(), Program: f.program, Exports: f.exports, Width: 1}
	for _, o := range f.outputs {
		if o.origin != nil {
			o.origin.Fragment = uint32(f.number)
		}
	}
	var shuffled float64
	for _, side := range []bool{false, true} {
		for _, c := range f.channels {
			if side != (c.kind == record.Output_WHOLE) {
				continue
			}
			for _, o := range c.outputs {
				slot, s := uint32(len(r.From)+len(r.Side)), f.program.Sources[f.sources[c]]
				o.Targets, s.Slots = append(o.Targets, &record.Target{Fragment: uint32(f.number), Slot: slot}), append(s.Slots, slot)
				if side {
					r.Side = append(r.Side, uint32(o.fragment.number))
				} else {
					r.From, r.Ranged = append(r.From, uint32(o.fragment.number)), c.kind == record.Output_RANGED
				}
			}
			if !side {
				shuffled += c.bytes
			}
		}
	}
	if len(r.From) > 0 {
		partitions := max(p.tasksFor(shuffled), float64(min(p.Width, leastPartitions)), math.Ceil(shuffled/taskShare/float64(p.Memory)))
		r.Width, r.Slice = uint32(min(partitions, spec.MaxTasks/10)), int64(p.units(taskUnits))
	}
	if f.stream != nil {
		s := f.stream.Channel.(*stream)
		if r.Width, r.Slice, f.program.Batch = uint32(s.tasks), s.slice, s.batch; f.program.Enough > 0 {
			r.Slice = min(r.Slice, int64(p.units(gatherUnits)))
			f.program.Batch = r.Slice
		}
		for _, file := range f.stream.Table.Files {
			r.Input = append(r.Input, file.Path)
		}
	}
	return r
}
