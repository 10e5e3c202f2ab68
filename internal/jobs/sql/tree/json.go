// Package tree reads the syntax trees that DuckDB gives as JSON. In a user's query it
// finds the tables. From the SQL that DuckDB writes for its optimized plan, in which
// names are resolved, subqueries are joins and filters lie low, it builds the algebra.
package tree

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// A part is a query, a relation, an expression, a modifier or one item of an order.
// DuckDB's nodes share so many fields that one type serves for all. A field that is
// not here could change the meaning, so a tree that has one is not divided.
type part struct {
	Class, Type, Alias string
	At                 uint64 `json:"query_location"`
	Length             uint64 `json:"query_location_length"`

	// Queries.
	Modifiers []*part
	CTEs      struct {
		Map []struct {
			Key   string
			Value struct {
				Aliases      []string
				Materialized string
				Keys         skip  `json:"key_targets"` // which its query has too
				Query        *part `json:"query_node"`
			}
		}
	} `json:"cte_map"`
	Select    []*part `json:"select_list"`
	From      *part   `json:"from_table"`
	Where     *part   `json:"where_clause"`
	Groups    []*part `json:"group_expressions"`
	Sets      [][]int `json:"group_sets"`
	Handling  string  `json:"aggregate_handling"`
	Having    *part
	Qualify   *part
	Sample    *sample
	SetOp     string `json:"setop_type"`
	SetOpAll  bool   `json:"setop_all"`
	CTEName   string `json:"cte_name"`
	UnionAll  bool   `json:"union_all"`
	Aliases   []string
	Keys      []*part `json:"key_targets"`
	Targets   []*part `json:"distinct_on_targets"`
	Limit     *part
	Offset    *part
	LimitType string `json:"limit_type"`

	// Relations.
	Name       struct{ Path []string } `json:"qualified_name"`
	Renames    []string                `json:"column_name_alias"`
	Subquery   *struct{ Node *part }
	Function   *part
	Ordinality string `json:"with_ordinality"`
	Values     [][]*part
	Left       *part
	Right      *part
	Condition  *part
	JoinType   string `json:"join_type"`
	RefType    string `json:"ref_type"`

	// Expressions.
	ColumnNames []string `json:"column_names"`
	Literal     struct{ Kind, Text string }
	Child       *part
	Children    []*part
	Try         bool `json:"try_cast"`
	Collation   string
	Arguments   []struct {
		Name       string
		Expression *part
	}
	Distinct    bool
	ExportState bool `json:"export_state"`
	Filter      *part
	OrderBys    *part `json:"order_bys"`
	Checks      []struct {
		When *part `json:"when_expr"`
		Then *part `json:"then_expr"`
	} `json:"case_checks"`
	Else                *part `json:"else_expr"`
	Input, Lower, Upper *part
	LHS, Expr           *part
	SubqueryType        skip `json:"subquery_type"`
	ComparisonType      skip `json:"comparison_type"`

	// Windows and orders.
	Partitions  []*part
	Orders      []*part
	ArgOrders   []*part `json:"arg_orders"`
	Start, End  string
	StartExpr   *part  `json:"start_expr"`
	EndExpr     *part  `json:"end_expr"`
	FilterExpr  *part  `json:"filter_expr"`
	Exclude     string `json:"exclude_clause"`
	IgnoreNulls bool   `json:"ignore_nulls"`
	NullOrder   string `json:"null_order"`
	Expression  *part

	redundant
}

// redundant are the fields that say nothing, or nothing that others do not.
type redundant struct {
	Catalog, Schema, Columns skip
	CatalogName              skip `json:"catalog_name"`
	SchemaName               skip `json:"schema_name"`
	TableName                skip `json:"table_name"`
	FunctionName             skip `json:"function_name"`
	IsOperator               skip `json:"is_operator"`
	TypeExpr                 skip `json:"type_expr"`
	SyntaxType               skip `json:"syntax_type"`
	HasIgnoreNulls           skip `json:"has_ignore_nulls"`
	DelimFlipped             skip `json:"delim_flipped"`
	IsImplicit               skip `json:"is_implicit"`
	NearestCount             skip `json:"nearest_count"`
	NearestOrderType         skip `json:"nearest_order_type"`
	NearestApprox            skip `json:"nearest_approx"`
}

type skip struct{}

func (*skip) UnmarshalJSON([]byte) error { return nil }

type sample struct {
	Size struct {
		Type   skip
		IsNull skip `json:"is_null"`
		Value  json.Number
	} `json:"sample_size"`
	Percentage bool `json:"is_percentage"`
	Method     string
	Seed       int64
	Repeatable bool
	Rate       skip `json:"sample_rate"`
}

func decode(tree []byte) (*part, error) {
	var all struct {
		Error      bool
		Statements []struct{ Node *part }
	}
	decoder := json.NewDecoder(bytes.NewReader(tree))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&all); err != nil || len(all.Statements) != 1 {
		return nil, unsupported("its plan has a part that is not known: %v", err)
	}
	return all.Statements[0].Node, nil
}

func unsupported(format string, args ...any) error {
	return algebra.Unsupported(fmt.Sprintf(format, args...))
}
