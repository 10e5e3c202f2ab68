package oracle

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

type expression struct {
	ColumnNames []string `json:"column_names"`
	Literal     struct{ Text string }
	Class       string
}

// OrderOf returns the columns in which a query settles the order of its rows: none
// without an ORDER BY, those that it names, or all if it orders by anything else.
func (o *Oracle) OrderOf(ctx context.Context, query string, a Answer) (columns []int, err error) {
	rows, err := o.Query(ctx, "SELECT CAST(json_serialize_sql("+duck.Literal(query)+") -> '$.statements[0].node' AS VARCHAR)")
	if err != nil {
		return nil, err
	}
	var node struct {
		Modifiers []struct {
			Orders []struct{ Expression expression }
		}
	}
	if err := json.Unmarshal([]byte(rows[0][0].(string)), &node); err != nil {
		return nil, err
	}
	for _, m := range node.Modifiers {
		for _, item := range m.Orders {
			e := item.Expression
			position, _ := strconv.Atoi(e.Literal.Text)
			if e.Class == "COLUMN_REF" {
				position = 1 + slices.IndexFunc(a.Columns, func(c duck.Column) bool { return strings.EqualFold(c.Name, e.ColumnNames[len(e.ColumnNames)-1]) })
			}
			if position < 1 {
				return a.All(), nil
			}
			columns = append(columns, position-1)
		}
	}
	return columns, nil
}
