package split

import (
	"cmp"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/size"
)

// WholePrefix starts the last line of Explain, which lists the tables that reach one
// task without having been summed up or cut short.
const WholePrefix = "Whole in one task: "

var unsafeInName = regexp.MustCompile(`[^A-Za-z0-9_]+`)

func (f *fragment) name() string {
	what := "finish"
	switch shares := slices.IndexFunc(f.channels, func(c *channel) bool { return c.kind != record.Output_WHOLE }); {
	case f.stream != nil:
		name := f.stream.Table.Name
		for name != "/" && strings.ContainsAny(path.Base(name), "*?[{") {
			name = path.Dir(name)
		}
		what = fmt.Sprintf("scan-%.40s", unsafeInName.ReplaceAllString(path.Base(name), "_"))
	case shares >= 0 && f.channels[shares].kind == record.Output_RANGED:
		what = "sort"
	case shares >= 0:
		what = "shuffle"
	case len(f.exports) == 0:
		what = "single"
	}
	return fmt.Sprint(f.number+1, "-", what)
}

// Explain describes what Fragments has returned.
func (p *Planner) Explain(fragments []*record.Fragment) (lines []string) {
	var whole []string
	note := func(t *algebra.Table) {
		if !slices.Contains(whole, t.Name) {
			whole = append(whole, t.Name)
		}
	}
	for i, f := range p.fragments {
		tasks := fmt.Sprintf("up to %d tasks", fragments[i].Width)
		if f.stream == nil && len(fragments[i].From) == 0 {
			if tasks = "one task"; len(f.reasons) > 0 {
				tasks += ", since " + strings.Join(f.reasons, "; and ")
			}
		}
		lines = append(lines, "Stage "+f.name()+": "+tasks)
		for _, s := range f.steps {
			lines = describe(append(lines, "  keep as "+s.Name), s.Node, 2)
		}
		for _, o := range f.outputs {
			lines = describe(append(lines, "  "+o.describe(fragments)), o.node, 2)
			for _, t := range o.whole {
				note(t)
			}
		}
		for _, scan := range f.scans {
			if scan != f.stream {
				note(scan.Table)
			}
		}
	}
	slices.Sort(whole)
	return append(lines, WholePrefix+cmp.Or(strings.Join(whole, ", "), "no table"))
}

func (o *output) describe(fragments []*record.Fragment) string {
	if o.channel == nil {
		return "write " + cmp.Or(o.fragment.exports[o.Export].Destination, "the answer")
	}
	var readers []string
	for _, t := range o.Targets {
		readers = append(readers, fragments[t.Fragment].Name)
	}
	how := "broadcast"
	switch {
	case o.Kind == record.Output_HASHED:
		how = "shuffle by " + plain(o.channel.keys...)
	case o.Kind == record.Output_RANGED:
		how = "send ranges of " + plain(o.channel.keys...)
	case o.channel.why != "":
		how = "gather"
	}
	return how + " to " + strings.Join(readers, ", ")
}

var qualified = regexp.MustCompile(`"system"\."main"\.(?:"(\w+)"|("[^"]+"))`)

// plain writes expressions for people.
func plain(exprs ...*algebra.Expr) string {
	const most = 200
	list := algebra.Enclose(algebra.Other, "", "", ", ", "", exprs...)
	var bare func(*algebra.Expr) *algebra.Expr
	bare = func(e *algebra.Expr) *algebra.Expr {
		if e.Kind == algebra.Cast {
			return e.Args[0].Rewrite(bare)
		}
		return nil
	}
	text := []rune(qualified.ReplaceAllString(list.Rewrite(bare).Format(func(c *algebra.Column) string { return cmp.Or(c.Label, c.String()) }), "$1$2"))
	if len(text) > most {
		return string(text[:most]) + "..."
	}
	return string(text)
}

func describe(lines []string, n *algebra.Node, depth int) []string {
	if what := operator(n); what != "" {
		lines = append(lines, fmt.Sprintf("%*s%s  (~%s rows)", 2*depth, "", what, humanize.Comma(int64(min(n.Rows(), 1e18)))))
		depth++
	}
	for _, in := range n.Inputs {
		lines = describe(lines, in, depth)
	}
	return lines
}

// operator returns nothing for one that is not worth a line.
func operator(n *algebra.Node) string {
	var defs []*algebra.Expr
	for _, d := range n.Defs {
		defs = append(defs, d.Expr)
	}
	clause := func(word string, exprs []*algebra.Expr) string {
		if len(exprs) == 0 {
			return ""
		}
		return " " + word + plain(exprs...)
	}
	switch n.Op {
	case algebra.Scan:
		_, fetched := volume(n)
		return fmt.Sprintf("scan %s%s: %s in %d of %d files", n.Table.Name, clause("for ", algebra.Refs(n.Columns)), size.Format(int64(fetched)), len(n.Table.Files), len(n.Table.Table.Files))
	case algebra.Receive:
		var names []string
		for _, o := range n.Channel.(*channel).outputs {
			names = append(names, o.fragment.name())
		}
		return "read " + strings.Join(names, ", ")
	case algebra.Use:
		return "read " + n.Shared.Name
	case algebra.Filter:
		return "filter " + plain(n.Where...)
	case algebra.Join:
		return strings.ToLower(string(n.Kind)) + clause("on ", n.Where) + n.Why
	case algebra.Aggregate:
		return "aggregate" + clause("", defs) + clause("by ", algebra.Refs(n.Keys))
	case algebra.Window, algebra.Unnest:
		return plain(defs...)
	case algebra.Distinct:
		return "distinct on " + plain(algebra.Refs(n.Keys)...)
	case algebra.Sort:
		return "sort by " + plain(n.Order...)
	case algebra.Limit:
		return fmt.Sprintf("limit %d offset %d%s", n.Count, n.Offset, clause("by ", n.Order))
	case algebra.Sample:
		return "sample " + plain(n.SQL)
	case algebra.Slice:
		return "limit " + plain(n.SQL)
	case algebra.Literal, algebra.Lateral:
		return "rows of " + plain(n.SQL)
	case algebra.Recursive:
		return "recursive union"
	case algebra.Recur:
		return "read the last round"
	case algebra.Verbatim:
		return "the query as it was written"
	}
	if len(n.Inputs) > 1 {
		return "union all"
	}
	return ""
}
