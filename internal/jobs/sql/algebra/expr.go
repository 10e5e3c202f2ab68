package algebra

import (
	"slices"
	"strings"
)

// A Kind is what planning needs to know of an expression's outermost part.
type Kind int

// The kinds, with what Name holds for each.
const (
	Other     Kind = iota
	Reference      // to Column
	Constant       // its text, unquoted
	Cast           // the type
	Call           // the function
	Compare        // the operator
	And
	Or
	Not
	In
	IsNull
	IsNotNull
	Ordering   // the direction, as in "DESC NULLS LAST"
	Aggregated // the function
	Grouping
	Windowed
	Unnested
)

// An Expr is SQL with holes for its arguments. It does not change once it is made.
type Expr struct {
	Kind   Kind
	Name   string
	Column *Column
	Args   []*Expr
	Parts  []string // around and between Args

	Volatile bool // its own function may give another value each time

	// The first Arity of an aggregate's Args are its arguments. Any others are
	// those of its ORDER BY, and then of its FILTER.
	Arity                       int
	Distinct, Ordered, Filtered bool
}

// Make returns an expression from a template with a § for each argument.
func Make(kind Kind, name, template string, args ...*Expr) *Expr {
	return &Expr{Kind: kind, Name: name, Args: args, Parts: strings.Split(template, "§")}
}

// Text returns an expression that is only so much SQL.
func Text(sql string) *Expr { return &Expr{Parts: []string{sql}} }

// Enclose returns the arguments with SQL before, between and after them.
func Enclose(kind Kind, name, before, between, after string, args ...*Expr) *Expr {
	if len(args) == 0 {
		return &Expr{Kind: kind, Name: name, Parts: []string{before + after}}
	}
	return &Expr{Kind: kind, Name: name, Args: args, Parts: slices.Concat([]string{before}, slices.Repeat([]string{between}, len(args)-1), []string{after})}
}

// CastTo returns e as another type.
func CastTo(e *Expr, typ string) *Expr {
	return Enclose(Cast, typ, "CAST(", "", " AS "+typ+")", e)
}

// The comparisons by which rows can be brought together.
const (
	Equal = "="
	Same  = "IS NOT DISTINCT FROM"
)

// Compared returns left op right.
func Compared(left *Expr, op string, right *Expr) *Expr {
	return Enclose(Compare, op, "(", " "+op+" ", ")", left, right)
}

// Summary returns a plain call of an aggregate function.
func Summary(name string, args ...*Expr) *Expr {
	e := Enclose(Aggregated, name, name+"(", ", ", ")", args...)
	e.Arity = len(args)
	return e
}

// Ref returns an expression for the column's value.
func (c *Column) Ref() *Expr { return &Expr{Kind: Reference, Column: c} }

// Refs returns one for each column.
func Refs(columns []*Column) []*Expr {
	refs := make([]*Expr, len(columns))
	for i, c := range columns {
		refs[i] = c.Ref()
	}
	return refs
}

func (e *Expr) String() string { return e.Format((*Column).String) }

// Format is String with other names for the columns.
func (e *Expr) Format(name func(*Column) string) string {
	var b strings.Builder
	e.write(&b, name)
	return b.String()
}

func (e *Expr) write(b *strings.Builder, name func(*Column) string) {
	if e.Kind == Reference {
		b.WriteString(name(e.Column))
		return
	}
	for i, arg := range e.Args {
		b.WriteString(e.Parts[i])
		arg.write(b, name)
	}
	b.WriteString(e.Parts[len(e.Args)])
}

// Rewrite returns e with each outermost part replaced for which f has another.
func (e *Expr) Rewrite(f func(*Expr) *Expr) *Expr {
	if other := f(e); other != nil {
		return other
	}
	changed := *e
	changed.Args = make([]*Expr, len(e.Args))
	for i, arg := range e.Args {
		changed.Args[i] = arg.Rewrite(f)
	}
	return &changed
}

// Has reports whether any part of e is as test wants.
func (e *Expr) Has(test func(*Expr) bool) bool {
	return test(e) || slices.ContainsFunc(e.Args, func(arg *Expr) bool { return arg.Has(test) })
}

// Volatile reports whether any of the expressions may give another value each time.
func Volatile(exprs ...*Expr) bool {
	return slices.ContainsFunc(exprs, func(e *Expr) bool { return e.Has(func(part *Expr) bool { return part.Volatile }) })
}

// Uses returns the columns that the expressions refer to, each once.
func Uses(exprs ...*Expr) (columns []*Column) {
	for _, e := range exprs {
		e.Has(func(part *Expr) bool {
			if part.Kind == Reference && !slices.Contains(columns, part.Column) {
				columns = append(columns, part.Column)
			}
			return false
		})
	}
	return columns
}

// Within reports whether e uses no columns but those.
func (e *Expr) Within(columns []*Column) bool {
	return !e.Has(func(part *Expr) bool { return part.Kind == Reference && !slices.Contains(columns, part.Column) })
}

// Conjuncts returns what must all be true for e to be.
func (e *Expr) Conjuncts() (all []*Expr) {
	if e.Kind != And {
		return []*Expr{e}
	}
	for _, arg := range e.Args {
		all = append(all, arg.Conjuncts()...)
	}
	return all
}

// A Test is a comparison of a column with a constant of its type.
type Test struct {
	Column *Column
	Op     string
	Value  string
}

// Tests returns e in that form if it has one, with the column on the left.
func (e *Expr) Tests() (Test, bool) {
	if e.Kind != Compare {
		return Test{}, false
	}
	column, constant, op := e.Args[0], e.Args[1], e.Name
	if column.Kind != Reference {
		column, constant, op = constant, column, strings.NewReplacer("<", ">", ">", "<").Replace(op)
	}
	if column.Kind != Reference || constant.Kind != Cast || constant.Args[0].Kind != Constant || !SameType(constant.Name, column.Column.Type) {
		return Test{}, false
	}
	return Test{column.Column, op, constant.Args[0].Name}, true
}

// A Pair is two expressions that a join needs to be equal, one of each side.
type Pair struct {
	Left, Right *Expr
	Op          string
}

// Pairs returns those of a join's conditions that can be hashed.
func Pairs(conditions []*Expr, left, right []*Column) (pairs []Pair) {
	for _, c := range conditions {
		if c.Kind != Compare || c.Name != Equal && c.Name != Same || Volatile(c) || c.Args[0].Within(nil) || c.Args[1].Within(nil) {
			continue
		}
		switch a, b := c.Args[0], c.Args[1]; {
		case a.Within(left) && b.Within(right):
			pairs = append(pairs, Pair{a, b, c.Name})
		case b.Within(left) && a.Within(right):
			pairs = append(pairs, Pair{b, a, c.Name})
		}
	}
	return pairs
}
