package tree

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// A Need is what a plan wants of a table.
type Need struct {
	Rows    *algebra.Node
	Columns []*algebra.Column
}

// Narrow returns, by the names of its tables, what a plan that Build has refused
// needs of each. It leaves out those that it cannot tell that of.
func Narrow(cfg Config, sql string, tree []byte) map[string]Need {
	var root any
	b, err := newBuilder(cfg, sql)
	if err != nil || json.Unmarshal(tree, &root) != nil {
		return nil
	}
	used, filters := map[string]bool{}, map[string]any{}
	var scans []*part
	walk(root, func(o object) {
		if names, ok := o["column_names"].([]any); ok && len(names) == 2 {
			used[fmt.Sprint(names[0], ".", names[1])] = true
		}
		if from, ok := o["from_table"].(object); ok && from["type"] == "BASE_TABLE" && o["sample"] == nil {
			filters[fmt.Sprint(from["alias"])] = o["where_clause"]
		}
		if o["type"] == "BASE_TABLE" {
			scans = append(scans, reread(o))
		}
	})
	if slices.Contains(scans, nil) {
		return nil
	}

	needs, wanted := map[string]Need{}, map[string][]*algebra.Expr{}
	for _, scan := range scans {
		if len(scan.Name.Path) < 3 { // a table has its catalog and schema
			continue
		}
		table := strings.ToLower(scan.Name.Path[len(scan.Name.Path)-1])
		need, known := needs[table]
		if !known {
			if need.Rows = cfg.Table(table); need.Rows == nil {
				continue
			}
		}
		names := scope{}
		names.add(scan, need.Rows.Columns)
		for _, name := range slices.Sorted(maps.Keys(names)) {
			if used[name] {
				need.Columns = append(need.Columns, names[name].Column)
			}
		}
		condition := algebra.Text("true")
		if where := reread(filters[scan.Alias]); where != nil {
			b.err = nil
			if e := b.expr(where, names); b.err == nil && !algebra.Volatile(e) {
				condition = e
			}
		}
		needs[table], wanted[table] = need, append(wanted[table], condition)
	}
	for table, conditions := range wanted {
		if len(conditions) > 1 {
			conditions = []*algebra.Expr{algebra.Enclose(algebra.Or, "", "(", " OR ", ")", conditions...)}
		}
		needs[table] = Need{needs[table].Rows.Keeping(conjuncts(conditions)...), needs[table].Columns}
	}
	return needs
}

// reread returns a piece of a tree as a part, or nil if it is not one that is known.
func reread(piece any) *part {
	text, _ := json.Marshal(object{"statements": []any{object{"node": piece}}})
	p, _ := decode(text)
	return p
}

type object = map[string]any

func walk(piece any, visit func(object)) {
	switch piece := piece.(type) {
	case object:
		visit(piece)
		for _, key := range slices.Sorted(maps.Keys(piece)) {
			walk(piece[key], visit)
		}
	case []any:
		for _, item := range piece {
			walk(item, visit)
		}
	}
}
