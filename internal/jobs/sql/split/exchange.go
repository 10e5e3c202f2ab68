package split

import (
	"math"
	"slices"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/record"
)

// A channel takes a relation's rows to any stages that read it.
type channel struct {
	kind    record.Output_Kind
	keys    []*algebra.Expr
	columns []*algebra.Column
	stored  []string // the types in which those travel
	bytes   float64
	outputs []*output
	why     string           // it is gathered
	raw     []*algebra.Table // whose rows it carries one for one
}

// send ends r's stages in a channel, and returns a node for what comes out of it.
func (p *Planner) send(r relation, kind record.Output_Kind, keys []*algebra.Expr) (*algebra.Node, *channel) {
	c := &channel{kind: kind, keys: keys, columns: r[0].Columns, bytes: r.bytes()}
	p.check(p.Columns.Resolve(c.columns...))
	values := make([]string, len(c.columns))
	for i, column := range c.columns {
		stored, err := algebra.Stored(column.Type)
		p.check(err)
		c.stored, values[i] = append(c.stored, stored), converted(column, stored)
	}
	items, tail := []string{algebra.SelectList(values)}, ""
	switch kind {
	case record.Output_HASHED:
		items = append(items, algebra.Enclose(algebra.Call, "", "hash(", ", ", `) AS "key"`, keys...).String())
	case record.Output_RANGED:
		var args []*algebra.Expr
		for _, item := range keys {
			args = append(args, item.Args[0], algebra.Text("'"+item.Name+"'"))
		}
		args = append(args, algebra.Text("'', 'ASC NULLS LAST'")) // or a short key would be a BIGINT
		items, tail = append(items, algebra.Enclose(algebra.Call, "", "create_sort_key(", ", ", `) AS "key"`, args...).String()), ` ORDER BY "key"`
	}
	for _, q := range r {
		o := p.end(q, &record.Output{Kind: kind}, items)
		o.Query += tail
		o.channel, c.outputs, c.raw = c, append(c.outputs, o), append(c.raw, raw(q.Node)...)
	}
	return algebra.Received(c, c.columns, r.rows()), c
}

// converted returns an item that has a column under its own name, as a type.
func converted(c *algebra.Column, typ string) string {
	if typ == c.Type {
		return c.String()
	}
	return algebra.CastTo(c.Ref(), typ).String() + " AS " + c.String()
}

// raw returns the tables whose rows reach n without having been summed up or cut short.
func raw(n *algebra.Node) (tables []*algebra.Table) {
	inputs := n.Inputs
	switch {
	case n.Op == algebra.Scan:
		return []*algebra.Table{n.Table}
	case n.Op == algebra.Receive:
		return n.Channel.(*channel).raw
	case n.Op == algebra.Use:
		return raw(n.Shared.Node)
	case n.Op == algebra.Aggregate, n.Op == algebra.Distinct, n.Op == algebra.Limit && n.Count >= 0:
		return nil
	case n.Kind.Tests():
		inputs = inputs[:1]
	}
	for _, in := range inputs {
		for _, t := range raw(in) {
			if !slices.Contains(tables, t) {
				tables = append(tables, t)
			}
		}
	}
	return tables
}

// broadcast returns all of r for any task to read.
func (p *Planner) broadcast(r relation) relation {
	n, c := p.send(r, record.Output_WHOLE, nil)
	for i, q := range r {
		if !q.Has(func(n *algebra.Node) bool {
			return n.Op == algebra.Filter || n.Op == algebra.Join || n.Op == algebra.Use
		}) {
			c.outputs[i].whole = raw(q.Node)
		}
	}
	return floating(n, anywhere)
}

// gather returns all of r in one task, and in order if it has one.
func (p *Planner) gather(r relation, why string) relation {
	if r.floats() {
		return r
	}
	n, c := p.send(r, record.Output_WHOLE, nil)
	c.why = why
	for i, q := range r {
		c.outputs[i].whole = raw(q.Node)
	}
	return floating(n, anywhere)
}

// few reports whether r is best gathered. Only what has been summed up is taken to be:
// an estimate of what passes a filter may be far off.
func (p *Planner) few(r relation) bool {
	return r.bytes() <= p.units(gatherUnits) && !slices.ContainsFunc(r, func(q part) bool { return q.spread == many && len(raw(q.Node)) > 0 })
}

const fewRows = "there are few rows"

func (p *Planner) tasksFor(bytes float64) float64 {
	return min(math.Ceil(bytes/p.units(taskUnits)), float64(p.Width))
}

// shuffle returns r with rows whose keys are equal in the same task.
func (p *Planner) shuffle(r relation, keys []*algebra.Expr) relation {
	n, c := p.send(r, record.Output_HASHED, keys)
	q := part{Node: n, spread: many, batches: p.tasksFor(c.bytes)}
	for _, k := range keys {
		q.keys = append(q.keys, []*algebra.Expr{k})
	}
	return relation{q}
}

// collect returns r with rows that agree in the keys in the same task.
func (p *Planner) collect(r relation, keys []*algebra.Column, whyNoKeys string) relation {
	switch {
	case r.together(keys):
		return r
	case len(keys) == 0:
		return p.gather(r, whyNoKeys)
	case p.few(r):
		return p.gather(r, fewRows)
	}
	return p.shuffle(r, algebra.Refs(keys))
}

// everywhere returns a node that gives all of r in whichever task has it.
func (p *Planner) everywhere(r relation) *algebra.Node {
	if q := r[0]; r.floats() && q.spread == anywhere && (q.Op == algebra.Receive || work(q.Node) <= p.units(gatherUnits)) {
		return q.Node
	} else if p.rereadable(r) {
		return unshared(r[0].Node)
	}
	return p.broadcast(r)[0].Node
}

// rereadable reports whether each task had better compute r from its files than wait for
// a stage that does: if that is little work, or would hardly make r smaller.
func (p *Planner) rereadable(r relation) bool {
	const mostFiles = 64
	if len(r) > 1 || r[0].home != nil || r[0].spread != many {
		return false
	}
	plain := !r[0].Has(func(n *algebra.Node) bool {
		switch n.Op {
		case algebra.Scan:
			return len(n.Table.Files) > mostFiles
		case algebra.Receive:
			return n.Channel.(*channel).kind != record.Output_WHOLE
		case algebra.Filter, algebra.Extend, algebra.Union, algebra.Join:
			return algebra.Volatile(n.Exprs()...) || n.Kind == algebra.AsOf || n.Kind == algebra.AsOfLeft
		}
		return true
	})
	worth := p.units(gatherUnits)
	if !r[0].Has(func(n *algebra.Node) bool { return n.Op == algebra.Join }) {
		worth = max(worth, r.bytes())
	}
	return plain && work(r[0].Node) <= worth
}

// unshared returns n with its scans read whole.
func unshared(n *algebra.Node) *algebra.Node {
	roots := []*algebra.Node{n}
	algebra.Rewrite(roots, func(n *algebra.Node) *algebra.Node {
		if n.Op == algebra.Scan {
			n.Channel = nil
		}
		return n
	})
	return roots[0]
}

// work returns about how many bytes a task goes through for n.
func work(n *algebra.Node) (bytes float64) {
	switch n.Op {
	case algebra.Scan:
		return effort(n)
	case algebra.Use:
		return work(n.Shared.Node)
	}
	for _, in := range n.Inputs {
		bytes += work(in)
	}
	return max(bytes, n.Bytes())
}

// senders returns the stages that n reads.
func senders(n *algebra.Node) (all []*fragment) {
	seen := map[*algebra.Shared]bool{}
	var visit func(*algebra.Node) bool
	visit = func(n *algebra.Node) bool {
		if c, ok := n.Channel.(*channel); ok {
			for _, o := range c.outputs {
				all = append(all, o.fragment)
			}
		} else if n.Op == algebra.Use && !seen[n.Shared] {
			seen[n.Shared] = true
			n.Shared.Node.Has(visit)
		}
		return false
	}
	n.Has(visit)
	return all
}

// attach lets q's stage compute n, unless that would have the stage wait for itself.
func (p *Planner) attach(q part, n *algebra.Node) bool {
	if q.home == nil {
		return true
	}
	needs := senders(n)
	if slices.ContainsFunc(needs, func(f *fragment) bool { return f.waitsFor(q.home, map[*fragment]bool{}) }) {
		return false
	}
	q.home.needs = append(q.home.needs, needs...)
	return true
}

func (f *fragment) waitsFor(other *fragment, seen map[*fragment]bool) bool {
	if seen[f] {
		return false
	}
	seen[f] = true
	return f == other || slices.ContainsFunc(f.needs, func(need *fragment) bool { return need.waitsFor(other, seen) })
}
