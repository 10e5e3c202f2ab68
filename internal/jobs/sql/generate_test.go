package sql_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// Random queries have one right answer each. Whatever depends on an order gets one by
// all columns, so that only equal rows can tie. Values that depend on the order of a
// sum appear only in the outermost query. Doubles are never made text or put in lists,
// where it would show which of 0.0 and -0.0 has stood for both.

// A genType is named for the column of the tables that has it. All of k, r and id are "k".
type genType string

// genRounded is the type of what can only be shown.
const genRounded genType = "~"

type genColumn struct {
	name   string
	typ    genType
	values float64 // 1 in so many pairs of rows are equal in it
}

type genRelation struct {
	sql     string
	columns []genColumn
	rows    float64 // about the most
}

var genStored = []genColumn{
	{"id", "k", 900}, {"r", "k", 900}, {"k", "k", 8}, {"b", "b", 8}, {"h", "h", 5}, {"m", "m", 8}, {"w", "w", 30}, {"d", "d", 7}, {"x", "x", 400},
	{"s", "s", 12}, {"e", "e", 3}, {"f", "f", 2}, {"dt", "dt", 60}, {"ts", "ts", 200}, {"iv", "iv", 30}, {"l", "l", 7}, {"st", "st", 12},
}

var genConstants = map[genType][]string{
	"k": {"0", "7", "20", "35", "300", "850"}, "b": {"0", "25", "9223372036854775807"}, "h": {"50", "18446744073709551617", "170141183460469231731687303715884105727"},
	"m": {"0.01", "12.25", "-9999999999999999.99"}, "w": {"0.000004", "99999999999999999999999999.000005"}, "x": {"0", "12.25", "-3.5"},
	"d": {"'nan'::DOUBLE", "'-0.0'::DOUBLE", "'inf'::DOUBLE", "0.1::DOUBLE", "5"}, "s": {"''", "'a'", "'it''s'", "'w5'", "'é'"}, "e": {"'low'", "'mid'", "'high'"},
	"f": {"true", "false"}, "dt": {"DATE '2024-02-29'", "DATE '2024-04-01'"}, "ts": {"TIMESTAMPTZ '2024-03-10 03:00:00'", "TIMESTAMPTZ '2024-03-11 12:00:00+02'"},
	"iv": {"INTERVAL 2 DAY", "INTERVAL '1 month 1 day'"}, "l": {"[1]", "[1, NULL]", "[]::INTEGER[]"}, "st": {"{a: 1, z: 'p'}", "{a: 2, z: NULL::VARCHAR}"},
}

// A genForm makes a value of one type from one of another, or of any if from is empty.
// § is that value. An empty to is the same type.
type genForm struct {
	from genType
	sql  string
	to   genType
}

var genScalars = []genForm{
	{"k", "§ % 5", "k"}, {"k", "§ + 1", "k"}, {"k", "nullif(§, 7)", "k"}, {"k", "coalesce(§, -1)", "k"}, {"k", "§::BIGINT", "b"}, {"k", "§ / 4", "x"}, {"k", "[§ % 3, NULL]", "l"},
	{"k", "§::VARCHAR", "s"}, {"b", "§::HUGEINT * 4", "h"}, {"b", "(§ % 11)::INTEGER", "k"}, {"h", "-§", "h"}, {"h", "§::VARCHAR", "s"}, {"m", "-§", "m"}, {"m", "§::DECIMAL(38, 6)", "w"},
	{"w", "abs(§)", "w"}, {"d", "-§", "d"}, {"d", "isnan(§)", "f"}, {"x", "floor(§)::INTEGER", "k"}, {"x", "§ * 0", "d"}, {"s", "lower(§)", "s"}, {"s", "length(§)::INTEGER", "k"},
	{"s", "§ LIKE 'w1%'", "f"}, {"s", "try_cast(§[2:] AS INTEGER)", "k"}, {"e", "§::VARCHAR", "s"}, {"f", "NOT §", "f"}, {"dt", "§ + 30", "dt"}, {"dt", "§::TIMESTAMPTZ", "ts"},
	{"ts", "§::DATE", "dt"}, {"ts", "date_trunc('day', §)", "ts"}, {"ts", "hour(§)::INTEGER", "k"}, {"ts", "§ + INTERVAL 1 DAY", "ts"}, {"ts", "§::VARCHAR", "s"},
	{"ts", "(§ AT TIME ZONE 'Asia/Tokyo')::DATE", "dt"}, {"iv", "§ * 2", "iv"}, {"iv", "TIMESTAMPTZ '2024-03-09 12:00:00' + §", "ts"},
	{"l", "§[1]", "k"}, {"l", "list_transform(§, lambda v: v + 1)", "l"}, {"st", "(§).a", "k"}, {"st", "(§).z", "s"}, {"", "§ IS NULL", "f"},
}

// genAggregates may also be windows. ¶ is another column, which is a number.
var genAggregates = []genForm{
	{"", "count(*)", "b"}, {"", "count(§)", "b"}, {"", "min(§)", ""}, {"", "max(§)", ""}, {"", "count(DISTINCT §)", "b"}, {"", "count(DISTINCT §)", "b"},
	{"k", "sum(§)", "h"}, {"k", "sum(DISTINCT §)", "h"}, {"b", "sum(§)", "h"}, {"h", "sum(§ // 10000000)", "h"}, {"m", "sum(§)", "w"}, {"m", "sum(DISTINCT §)", "w"}, {"w", "sum(§)", "w"}, {"x", "sum(§)", "x"},
	{"k", "bit_xor(§)", "k"}, {"b", "bit_or(§)", "b"}, {"f", "bool_and(§)", "f"}, {"f", "count_if(§)", "h"},
	{"k", "median(§)", "x"}, {"x", "median(§)", "x"}, {"s", "median(§)", "s"}, {"k", "quantile_disc(§, [0.1, 0.9])", "l"}, {"dt", "quantile_disc(§, 0.3)", "dt"}, {"w", "quantile_disc(§, 0.5)", "w"},
	{"k", "avg(§)", genRounded}, {"k", "avg(DISTINCT §)", genRounded}, {"b", "avg(§)", genRounded}, {"m", "avg(§)", genRounded}, {"w", "avg(§)", genRounded}, {"x", "avg(§)", genRounded},
	{"x", "quantile_cont(§, 0.3)", genRounded}, {"x", "mad(§)", genRounded}, {"x", "stddev(§)", genRounded}, {"k", "var_pop(§)", genRounded}, {"x", "sem(§)", genRounded},
	{"x", "covar_samp(§, ¶)", genRounded}, {"k", "regr_count(§, ¶)", genRounded}, {"x", "regr_avgx(§, ¶)", genRounded}, {"", "entropy(§ IS NULL)", genRounded},
}

// genOrdered need an order of all rows in place of ¶.
var genOrdered = []genForm{
	{"", "first(§ ORDER BY ¶)", ""}, {"", "last(§ ORDER BY ¶)", ""}, {"", "any_value(§ ORDER BY ¶)", ""}, {"k", "list(§ ORDER BY ¶)[:4]", "l"}, {"s", "md5(string_agg(§, ',' ORDER BY ¶))", "s"},
	{"k", "list(DISTINCT § ORDER BY § DESC)[:4]", "l"}, {"k", "first(§ ORDER BY § DESC)", "k"}, {"k", "arg_max(§, §)", "k"}, {"k", "max(§, 3)", "l"},
}

var genPositions = []genForm{
	{"", "row_number()", "b"}, {"", "ntile(4)", "b"}, {"", "lag(§)", ""}, {"", "lead(§, 2)", ""}, {"", "first_value(§)", ""}, {"", "last_value(§ IGNORE NULLS)", ""}, {"", "nth_value(§, 2)", ""},
}

type generator struct {
	*rand.Rand
	names int
}

// generateTrial always returns the same for a seed.
func generateTrial(seed uint64) *diffTrial {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	q := &diffTrial{split: genPick(g, "256", "256", "256", "2KiB", "2KiB", "16KiB", "64KiB")}
	if g.IntN(2) == 0 {
		q.settings = map[string]string{"timezone": genPick(g, "America/New_York", "Asia/Kathmandu")}
	}
	r := g.relation(1 + g.IntN(3))
	if seed%16 == 0 { // to try what a query that is not divided gets of its tables
		r.sql = fmt.Sprintf("FROM (%s) WHERE %s::VARCHAR COLLATE nocase IS DISTINCT FROM 'A'", r.sql, r.columns[0].name)
	}
	switch g.IntN(6) {
	case 0, 1:
		r = g.aggregate(r, true)
	case 2:
		r = g.top(r)
	case 3:
		r.sql = "FROM (" + r.sql + ") ORDER BY " + g.order(r.columns)
	}
	q.sql = r.sql
	return q
}

func genPick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

func (g *generator) name() string {
	g.names++
	return fmt.Sprint("v", g.names)
}

// some returns from least to most of the columns, as far as there are so many.
func (g *generator) some(columns []genColumn, least, most int) []genColumn {
	columns = slices.Clone(columns)
	g.Shuffle(len(columns), func(i, j int) { columns[i], columns[j] = columns[j], columns[i] })
	return columns[:min(least+g.IntN(most-least+1), len(columns))]
}

func genOfType(columns []genColumn, typ genType) []genColumn {
	return slices.DeleteFunc(slices.Clone(columns), func(c genColumn) bool { return typ != "" && c.typ != typ })
}

func genList(columns []genColumn) string {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.name
	}
	return strings.Join(names, ", ")
}

// selecting gives each value a new name. The rest of the query follows them.
func (g *generator) selecting(values []genColumn, rest string, rows float64) genRelation {
	r, items := genRelation{rows: rows}, make([]string, len(values))
	for i, v := range values {
		r.columns = append(r.columns, genColumn{g.name(), v.typ, v.values})
		items[i] = v.name + " AS " + r.columns[i].name
	}
	r.sql = "SELECT " + strings.Join(items, ", ") + " " + rest
	return r
}

// apply returns one of the forms, of one of the columns.
func (g *generator) apply(forms []genForm, columns []genColumn) genColumn {
	for {
		f := genPick(g, forms...)
		if fitting := genOfType(columns, f.from); len(fitting) > 0 {
			c := genPick(g, fitting...)
			if f.to != "" {
				c.typ = f.to
			}
			return genColumn{strings.ReplaceAll(f.sql, "§", c.name), c.typ, 2}
		}
	}
}

func (g *generator) value(columns []genColumn) genColumn {
	if g.IntN(4) > 0 {
		return genPick(g, columns...)
	}
	v := g.apply(genScalars, columns)
	v.name = "(" + v.name + ")"
	return v
}

func (g *generator) comparison() string {
	return genPick(g, " = ", " <> ", " < ", " <= ", " > ", " >= ", " IS DISTINCT FROM ")
}

func (g *generator) condition(columns []genColumn) string {
	v := g.value(columns)
	constant := func() string { return genPick(g, genConstants[v.typ]...) }
	switch g.IntN(10) {
	case 0:
		return "(" + g.condition(columns) + " OR " + g.condition(columns) + ")"
	case 1:
		return v.name + genPick(g, " IS NULL", " IS NOT NULL")
	case 2:
		return v.name + genPick(g, " IN (", " NOT IN (") + constant() + ", " + genPick(g, constant(), constant(), "NULL") + ")"
	case 3:
		if other := genPick(g, append(genOfType(columns, v.typ), v)...); other != v {
			return v.name + g.comparison() + other.name
		}
	}
	return v.name + g.comparison() + constant()
}

// order orders by all the columns.
func (g *generator) order(columns []genColumn) string {
	columns = g.some(columns, len(columns), len(columns))
	for i := range columns {
		columns[i].name += genPick(g, "", "", " DESC") + genPick(g, "", "", " NULLS FIRST")
	}
	return genList(columns)
}

// table returns a whole number, a column for each of the types, and perhaps more.
func (g *generator) table(types ...genType) genRelation {
	table := diffTables[genPick(g, 0, 0, 0, 1, 1, 2)]
	if g.IntN(25) == 0 {
		table = diffTables[3]
	}
	var values []genColumn
	for _, typ := range append(slices.Clip(types), "k") {
		values = append(values, genPick(g, genOfType(genStored, typ)...))
	}
	for range 1 + g.IntN(3) {
		values = append(values, g.value(genStored))
	}
	rest := "FROM " + table.name
	if g.IntN(3) == 0 {
		rest += " WHERE " + genPick(g, g.condition(genStored), g.condition(genStored), "id < 100", "r % 9 = 1", genPick(g, "id > 880", "r % 7 = 9"))
	}
	return g.selecting(values, rest, float64(table.rows))
}

func (g *generator) relation(depth int) genRelation {
	if depth == 0 {
		return g.table()
	}
	in := g.relation(depth - 1)
	switch g.IntN(16) {
	case 0, 1, 2, 3:
		return g.join(in, g.partner(in, depth-1))
	case 4, 5, 6, 7:
		return g.subquery(in)
	case 8, 9:
		return g.aggregate(in, false)
	case 10, 11:
		return g.window(in)
	case 12:
		return g.top(in)
	case 13:
		return g.twice(in)
	case 14:
		return g.setOperation(in, g.partner(in, 0))
	}
	values := []genColumn{g.value(in.columns), g.value(in.columns), g.value(in.columns)}
	r := g.selecting(values, "FROM ("+in.sql+") WHERE "+g.condition(in.columns), in.rows)
	r.sql = genPick(g, "SELECT", "SELECT DISTINCT") + strings.TrimPrefix(r.sql, "SELECT")
	return r
}

// partner returns a relation that has some type in common with r.
func (g *generator) partner(r genRelation, depth int) genRelation {
	if other := g.relation(g.IntN(depth + 1)); g.IntN(2) == 0 && len(g.pairs(r, other)) > 0 {
		return other
	}
	return g.table(genPick(g, r.columns...).typ, genPick(g, r.columns...).typ)
}

// pairs returns columns of each side that can be compared, in no order.
func (g *generator) pairs(left, right genRelation) (pairs [][2]genColumn) {
	for _, l := range g.some(left.columns, len(left.columns), len(left.columns)) {
		if fitting := genOfType(right.columns, l.typ); len(fitting) > 0 {
			pairs = append(pairs, [2]genColumn{l, genPick(g, fitting...)})
		}
	}
	return pairs
}

// matching returns a condition between two relations, and cuts the right one short if
// too many pairs of rows would pass.
func (g *generator) matching(left genRelation, right *genRelation, pairs [][2]genColumn) (condition string, rows float64) {
	const most = 30_000
	var all []string
	rows = left.rows * right.rows
	for i, p := range pairs {
		if i > 0 && rows < most && g.IntN(3) > 0 {
			break
		}
		op := genPick(g, " = ", " = ", " = ", " = ", " IS NOT DISTINCT FROM ", g.comparison())
		switch all = append(all, p[0].name+op+p[1].name); op {
		case " = ":
			rows /= max(p[0].values, p[1].values)
		case " IS NOT DISTINCT FROM ":
			rows /= min(p[0].values, p[1].values, 20)
		}
	}
	if g.IntN(5) == 0 {
		all = append(all, g.condition(slices.Concat(left.columns, right.columns)))
	}
	if rows > most {
		right.rows, rows = float64(int(right.rows*most/rows)+1), most
		right.sql = fmt.Sprintf("FROM (%s) ORDER BY hash(%s), %s LIMIT %.0f", right.sql, genList(right.columns), genList(right.columns), right.rows)
	}
	return strings.Join(all, " AND "), rows
}

func (g *generator) join(left, right genRelation) genRelation {
	if g.IntN(2) == 0 {
		left, right = right, left
	}
	on, rows := g.matching(left, &right, g.pairs(left, right))
	kind, columns := genPick(g, "INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL", "FULL", "SEMI", "ANTI"), g.some(left.columns, 1, 3)
	if kind != "SEMI" && kind != "ANTI" {
		columns = append(columns, g.some(right.columns, 1, 3)...)
	}
	return g.selecting(columns, fmt.Sprintf("FROM (%s) %s JOIN (%s) ON %s", left.sql, kind, right.sql, on), rows+left.rows+right.rows)
}

func (g *generator) subquery(outer genRelation) genRelation {
	inner := g.partner(outer, 1)
	pairs, where := g.pairs(outer, inner), ""
	tested, correlated := pairs[0], g.IntN(2) == 0
	if correlated {
		where, _ = g.matching(outer, &inner, pairs[min(1, len(pairs)-1):])
		where = " WHERE " + where
	} else if g.IntN(2) == 0 {
		where = " WHERE " + tested[1].name + " IS NOT NULL"
	}
	from, v := " FROM ("+inner.sql+")"+where, genColumn{typ: "f", values: 2}
	switch kind := g.IntN(8); {
	case kind < 2 && correlated:
		v.name = genPick(g, "", "NOT ") + "EXISTS (SELECT 1" + from + ")"
	case kind < 5:
		v.name = tested[0].name + genPick(g, " IN ", " NOT IN ", " NOT IN ") + "(SELECT " + tested[1].name + from + ")"
	case kind == 5 && tested[0].typ != "l" && tested[0].typ != "st":
		v.name = tested[0].name + genPick(g, " < ", " >= ", " <> ") + genPick(g, "ANY", "ALL") + " (SELECT " + tested[1].name + from + ")"
	case kind == 6:
		v = genColumn{"(SELECT " + tested[1].name + from + " ORDER BY " + g.order(tested[1:]) + " LIMIT 1)", tested[1].typ, 2}
	default:
		v = g.summary(inner.columns, false)
		v.name = "(SELECT " + v.name + from + ")"
	}
	if v.typ == "f" && g.IntN(2) == 0 {
		return g.selecting(outer.columns, "FROM ("+outer.sql+") WHERE "+v.name+genPick(g, "", "", " OR "+g.condition(outer.columns)), outer.rows)
	}
	return g.selecting(append(g.some(outer.columns, 2, 4), v), "FROM ("+outer.sql+")", outer.rows)
}

// summary returns a call of an aggregate function.
func (g *generator) summary(columns []genColumn, rounded bool) genColumn {
	v := g.apply(genAggregates, columns)
	numbers := slices.Concat(genOfType(columns, "k"), genOfType(columns, "x"))
	if v.typ == genRounded && !rounded {
		return g.summary(columns, rounded)
	} else if strings.Contains(v.name, "¶") {
		v.name = strings.ReplaceAll(v.name, "¶", genPick(g, numbers...).name)
	}
	if g.IntN(5) == 0 {
		v.name += " FILTER (" + g.condition(columns) + ")"
	}
	return v
}

func (g *generator) aggregate(in genRelation, rounded bool) genRelation {
	keys := g.some(in.columns, 0, 3)
	values, rest := slices.Clone(keys), "FROM ("+in.sql+")"
	for range 1 + g.IntN(3) {
		v := g.summary(in.columns, rounded)
		if g.IntN(8) == 0 {
			v = g.apply(genOrdered, in.columns)
			v.name = strings.ReplaceAll(v.name, "¶", g.order(in.columns))
		}
		values = append(values, v)
	}
	rows := 1.0
	for _, k := range keys {
		rows = min(rows*k.values*10, in.rows)
	}
	switch list := genList(keys); {
	case len(keys) == 0:
	case g.IntN(3) > 0:
		rest += " GROUP BY " + list
	default:
		rest += " GROUP BY " + genPick(g, "ROLLUP ("+list+")", "CUBE ("+list+")", keys[0].name+", ROLLUP ("+list+")", "GROUPING SETS (("+list+"), ("+keys[0].name+"), ())")
		if rows *= 3; g.IntN(2) == 0 {
			values = append(values, genColumn{"GROUPING(" + list + ")", "b", 2})
		}
	}
	if g.IntN(6) == 0 {
		rest += " HAVING count(*) " + genPick(g, "> 1", "< 20")
	}
	return g.selecting(values, rest, rows)
}

func (g *generator) window(in genRelation) genRelation {
	values := g.some(in.columns, 2, 4)
	// Each window would break ties between equal rows in its own way, so only one may have to.
	for i := range 1 + g.IntN(2) {
		var over string
		if g.IntN(5) > 0 {
			over = "PARTITION BY " + g.value(in.columns).name + genPick(g, "", "", ", "+g.value(in.columns).name)
		}
		v, numbers := g.summary(in.columns, false), genOfType(in.columns, "k")
		switch kind := g.IntN(6); {
		case kind < 3 && i == 0:
			if over += " ORDER BY " + g.order(in.columns); kind > 0 {
				v = g.apply(genPositions, in.columns)
			}
			over += genPick(g, "", " ROWS BETWEEN 2 PRECEDING AND 1 FOLLOWING", " ROWS BETWEEN 3 PRECEDING AND 1 PRECEDING", " ROWS BETWEEN 1 PRECEDING AND 2 FOLLOWING EXCLUDE CURRENT ROW")
		case kind == 3:
			v, over = genColumn{genPick(g, "rank()", "dense_rank()"), "b", 2}, over+" ORDER BY "+g.order(g.some(in.columns, 1, 2))
		case kind == 4 && len(numbers) > 0:
			over += " ORDER BY " + g.order(g.some(numbers, 1, 1)) + genPick(g, "", " RANGE BETWEEN 3 PRECEDING AND 1 FOLLOWING", " GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW")
		}
		v.name += " OVER (" + over + ")"
		values = append(values, v)
	}
	r := g.selecting(values, "FROM ("+in.sql+")", in.rows)
	if last := r.columns[len(values)-1]; last.typ == "b" && g.IntN(3) == 0 {
		r.sql += " QUALIFY " + last.name + " <= 3"
	}
	return r
}

func (g *generator) top(in genRelation) genRelation {
	in.sql = "FROM (" + in.sql + ") ORDER BY " + g.order(in.columns) + genPick(g, " LIMIT 1", " LIMIT 40", " LIMIT 40 OFFSET 7", " LIMIT 700 OFFSET 20", " OFFSET 25", " LIMIT 9000")
	return in
}

func (g *generator) setOperation(left, right genRelation) genRelation {
	var sides [2][]genColumn
	for _, p := range g.pairs(left, right) {
		sides[0], sides[1] = append(sides[0], p[0]), append(sides[1], p[1])
	}
	r := g.selecting(sides[0], "FROM ("+left.sql+")", left.rows+right.rows)
	r.sql += genPick(g, " UNION", " INTERSECT", " EXCEPT") + genPick(g, "", " ALL") + " SELECT " + genList(sides[1]) + " FROM (" + right.sql + ")"
	return r
}

// twice uses a relation in two ways, under one name.
func (g *generator) twice(in genRelation) genRelation {
	name := g.name()
	use := func() genRelation {
		return g.selecting(in.columns, "FROM "+name+genPick(g, "", " WHERE "+g.condition(in.columns)), in.rows)
	}
	left, right := use(), use()
	if summed := g.aggregate(right, false); g.IntN(2) == 0 && len(g.pairs(left, summed)) > 0 {
		right = summed
	}
	r := genPick(g, g.join, g.join, g.setOperation)(left, right)
	r.sql = "WITH " + name + " AS " + genPick(g, "", "MATERIALIZED ") + "(" + in.sql + ") " + r.sql
	return r
}
