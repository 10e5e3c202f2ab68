package split

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// A recipe computes an aggregate from parts of its input. begin gives the state of one
// part, merge that of several, and end the result.
type recipe struct {
	state      string // its type
	begin      *algebra.Expr
	merge, end func(*algebra.Expr) *algebra.Expr
}

// wide holds the sum of any number of 64-bit integers, and unlike HUGEINT is one of
// Parquet's types.
const wide = "DECIMAL(38, 0)"

// The states that DuckDB exports for its aggregates of doubles.
const (
	variance   = "STRUCT(count UBIGINT, mean DOUBLE, dsquared DOUBLE)"
	covariance = "STRUCT(count UBIGINT, meanx DOUBLE, meany DOUBLE, co_moment DOUBLE)"
)

var moments = map[string]string{
	"var_pop": variance, "var_samp": variance, "variance": variance, "stddev": variance, "stddev_pop": variance, "stddev_samp": variance, "sem": variance,
	"covar_pop": covariance, "covar_samp": covariance,
	"corr":       "STRUCT(cov_pop " + covariance + ", dev_pop_x " + variance + ", dev_pop_y " + variance + ")",
	"regr_slope": "STRUCT(cov_pop " + covariance + ", var_pop " + variance + ")",
	"skewness":   "STRUCT(n UBIGINT, mean DOUBLE, m2 DOUBLE, m3 DOUBLE)",
	"kurtosis":   "STRUCT(n UBIGINT, mean DOUBLE, m2 DOUBLE, m3 DOUBLE, m4 DOUBLE)",
}

func template(sql string) func(*algebra.Expr) *algebra.Expr {
	return func(e *algebra.Expr) *algebra.Expr { return algebra.Make(algebra.Other, "", sql, e) }
}

func (p *Planner) argumentType(e *algebra.Expr) string {
	if e.Arity == 0 {
		return ""
	}
	typ, err := p.Columns.TypeOf(e.Args[0])
	p.check(err)
	return typ
}

// narrow reports whether an exact type has at most 64 bits.
func narrow(typ string) bool {
	var digits int
	if _, err := fmt.Sscanf(typ, "DECIMAL(%d", &digits); err == nil {
		return digits <= 18
	}
	return !strings.HasSuffix(typ, "HUGEINT")
}

// recipe returns that of an aggregate whose type is known, if it has one. For one with
// DISTINCT, it holds only if no value is in two parts.
func (p *Planner) recipe(d algebra.Def) (r recipe, ok bool) {
	e := d.Expr
	if e.Kind != algebra.Aggregated || e.Ordered {
		return r, false
	}
	r = recipe{d.Column.Type, e, template(duck.Name(e.Name) + "(§)"), template("§")}
	switch e.Name {
	case "count", "count_star", "regr_count":
		r.merge, r.end = template("sum(§)"), template("COALESCE(§, 0)")
	case "sum", "count_if", "countif":
		if r.merge = template("sum(§)"); r.state == "HUGEINT" && narrow(p.argumentType(e)) {
			r.state = wide
		}
	case "min", "max", "bool_and", "bool_or", "bit_and", "bit_or", "bit_xor", "product", "any_value":
		return r, e.Arity == 1
	case "first", "arbitrary":
		// In a list, so that a NULL is not taken for a part with no rows.
		listed := *e
		listed.Args = slices.Concat([]*algebra.Expr{template("[§]")(e.Args[0])}, e.Args[1:])
		return recipe{r.state + "[]", &listed, template("any_value(§)"), template("(§)[1]")}, true
	case "avg", "mean":
		typ, sum := p.argumentType(e), "HUGEINT"
		switch {
		case typ == "DOUBLE":
			sum = typ
		case !algebra.Exact(typ):
			return r, false
		case narrow(typ):
			sum = wide
		}
		return exported(e, `STRUCT(count UBIGINT, "value" `+sum+")", typ), true
	default:
		return exported(e, moments[e.Name], "DOUBLE"), moments[e.Name] != ""
	}
	return r, true
}

// exported goes through DuckDB's own states, so that the result is the very same.
func exported(e *algebra.Expr, state, argument string) recipe {
	signature := duck.List(slices.Repeat([]string{argument}, e.Arity))
	return recipe{state, template("§ EXPORT_STATE")(e), template("combine_aggr(to_aggregate_state(§, " + duck.Literal(e.Name) + ", " + signature + "))"), template("finalize(§)")}
}

// repeatable reports whether an aggregate gives the same in whatever order rows come.
func (p *Planner) repeatable(e *algebra.Expr) bool {
	switch e.Name {
	case "", "count", "count_star", "count_if", "min", "max", "bool_and", "bool_or":
		return true
	case "sum", "avg":
		return algebra.Exact(p.argumentType(e))
	}
	return false
}
