package algebra

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/source"
)

// Guesses, for where statistics say nothing. The shares are of rows that pass.
const (
	equalShare   = 0.05
	patternShare = 0.1
	outlierShare = 0.1 // HAVING mostly looks for those
	rangeShare   = 1.0 / 3
	otherShare   = 0.5
	listLength   = 5
	literalRows  = 100
	numberWidth  = 8
	otherWidth   = 24
)

// Rows estimates how many rows n has. It is at least 1.
func (n *Node) Rows() float64 {
	if n.rows == 0 {
		n.rows = min(max(n.estimate(), 1), math.MaxInt64)
	}
	return n.rows
}

// Bytes estimates how much memory they take.
func (n *Node) Bytes() float64 { return n.Rows() * Width(n.Columns) }

// Width estimates the bytes in one row of the columns.
func Width(columns []*Column) (width float64) {
	for _, c := range columns {
		if c.Type == "VARCHAR" || c.Type == "BLOB" || Nested(c.Type) {
			width += max(cmp.Or(c.Width, otherWidth), numberWidth)
		} else {
			width += numberWidth
		}
	}
	return max(width, 1)
}

func (n *Node) estimate() (rows float64) {
	for _, in := range n.Inputs {
		rows += in.Rows()
	}
	switch n.Op {
	case Scan:
		return n.Table.Rows * n.Table.Share
	case Literal, Recur:
		return cmp.Or(float64(n.Count), literalRows)
	case Use:
		return n.Shared.Node.Rows()
	case Filter:
		return rows * share(n.Where)
	case Unnest, Lateral, Recursive:
		return rows * listLength
	case Join:
		return n.estimateJoin()
	case Aggregate, Distinct:
		return Groups(n.Keys, rows) * max(float64(len(n.Sets))/2, 1)
	case Limit:
		if n.Count >= 0 {
			return min(rows, float64(n.Count))
		}
	}
	return rows
}

// Groups estimates how many values the keys have between them in so many rows.
func Groups(keys []*Column, rows float64) float64 {
	groups, byOrigin := 1.0, map[*Table]float64{}
	for _, k := range keys {
		if k.Origin == nil {
			groups *= cmp.Or(k.Distinct, rows)
		} else {
			byOrigin[k.Origin] = min(cmp.Or(byOrigin[k.Origin], 1)*cmp.Or(k.Distinct, rows), max(k.Origin.Rows, 1))
		}
	}
	for _, values := range byOrigin {
		groups *= values
	}
	return min(groups, rows)
}

func (n *Node) estimateJoin() float64 {
	l, r := n.Inputs[0], n.Inputs[1]
	pairs := Pairs(n.Where, l.Columns, r.Columns)
	var lefts, rights []*Expr
	for _, p := range pairs {
		lefts, rights = append(lefts, p.Left), append(rights, p.Right)
	}
	// Keys are taken to be foreign keys: the side that had fewer values before any
	// filter has only values that the other had. But the side with fewer rows cannot
	// match more values than it has.
	left, right := Uses(lefts...), Uses(rights...)
	leftNow, rightNow := Groups(left, l.Rows()), Groups(right, r.Rows())
	values := min(domain(left, l.Rows()), domain(right, r.Rows()))
	if l.Rows() < r.Rows() {
		values = max(values, leftNow)
	} else {
		values = max(values, rightNow)
	}
	rest := math.Pow(otherShare, float64(min(len(n.Where)-len(pairs), 3)))
	matches, matched := l.Rows()*r.Rows()/values*rest, min(rightNow/values, 1)
	switch n.Kind {
	case Inner:
		return matches
	case Left:
		return max(matches, l.Rows())
	case Full:
		return max(matches, l.Rows()+r.Rows())
	case Semi:
		return l.Rows() * matched
	case Anti:
		return l.Rows() * max(1-matched, otherShare)
	}
	return l.Rows()
}

// domain is Groups before any filter.
func domain(keys []*Column, rows float64) float64 {
	for _, k := range keys {
		if k.Origin != nil {
			rows = max(rows, k.Origin.Rows)
		}
	}
	return Groups(keys, rows)
}

// share estimates how much of the rows pass all conditions.
func share(conditions []*Expr) float64 {
	passing, ranges := 1.0, map[*Column][2]float64{}
	for _, e := range conditions {
		t, ok := e.Tests()
		var value float64
		if ok = ok && t.Column.Ranged && strings.ContainsAny(t.Op, "<>"); ok {
			value, ok = source.Ordinal(t.Column.Type, t.Value)
		}
		if !ok {
			passing *= shareOf(e)
			continue
		}
		r, known := ranges[t.Column]
		if !known {
			r = [2]float64{t.Column.Min, t.Column.Max}
		}
		if t.Op[0] == '>' {
			r[0] = max(r[0], value)
		} else {
			r[1] = min(r[1], value)
		}
		ranges[t.Column] = r
	}
	for c, r := range ranges {
		// The statistics may be of only some files, so nothing is ruled out.
		if all := c.Max - c.Min; all > 0 && !math.IsInf(all, 0) {
			passing *= min(max((r[1]-r[0])/all, 0)+oneValue(c.Ref()), 1)
		}
	}
	return passing
}

func oneValue(e *Expr) float64 {
	if e.Kind == Reference && e.Column.Distinct >= 1 {
		return 1 / e.Column.Distinct
	}
	return equalShare
}

func shareOf(e *Expr) float64 {
	switch e.Kind {
	case And:
		return share(e.Conjuncts())
	case Or:
		var sum float64
		for _, arg := range e.Args {
			sum += share([]*Expr{arg})
		}
		return min(sum, 1)
	case Not:
		return max(1-shareOf(e.Args[0]), patternShare)
	case In:
		return min(float64(len(e.Args)-1)*oneValue(e.Args[0]), 1)
	case IsNull:
		return equalShare
	case IsNotNull:
		return 1
	case Compare:
		switch {
		case strings.ContainsAny(e.Name, "<>") && !e.Args[0].Within(nil) && !e.Args[1].Within(nil):
			return otherShare
		case strings.ContainsAny(e.Name, "<>") && slices.ContainsFunc(Uses(e), func(c *Column) bool { return c.summed }):
			return outlierShare
		case strings.ContainsAny(e.Name, "<>"):
			return rangeShare
		case e.Name != Equal && e.Name != Same:
			return 1
		case e.Args[1].Within(nil):
			return oneValue(e.Args[0])
		}
		return equalShare
	case Call:
		if slices.Contains([]string{"~~", "~~*", "prefix", "suffix", "contains", "regexp_matches"}, e.Name) {
			return patternShare
		} else if strings.HasPrefix(e.Name, "!~") {
			return 1 - patternShare
		}
	}
	return otherShare
}
