package tree

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// A Mention is a table or a table function in a user's query.
type Mention struct {
	Path     []string // its name, after any schema
	Function bool
	Aliased  bool
	// Its text, with any alias, lies within these offsets. They are -1 if DuckDB has made it up.
	Start, End int
}

// Mentions returns, in order, what the query with that tree reads, but for what it
// names itself. If the tree tells of a syntax error, that is a *duck.Error.
func Mentions(tree []byte) ([]Mention, error) {
	var all struct {
		Error      bool
		Kind       string `json:"error_type"`
		Message    string `json:"error_message"`
		Position   string
		Statements []any
	}
	switch err := json.Unmarshal(tree, &all); {
	case err != nil:
		return nil, err
	case all.Error && all.Kind == "parser":
		return nil, &duck.Error{Kind: "Parser", Message: all.Message, Offset: duck.Position(all.Position)}
	case all.Error || len(all.Statements) != 1:
		return nil, ErrNoQuery
	}
	var found []Mention
	search(all.Statements[0], nil, &found)
	slices.SortStableFunc(found, func(a, b Mention) int { return cmp.Compare(a.Start, b.Start) })
	return found, nil
}

// ErrNoQuery is the error for a tree that is not of exactly one SELECT.
var ErrNoQuery = unsupported("this is not a query")

func search(piece any, named []string, found *[]Mention) {
	if items, ok := piece.([]any); ok {
		for _, item := range items {
			search(item, named, found)
		}
	}
	o, _ := piece.(object)
	ctes, _ := field(o, "cte_map", "map").([]any)
	for _, cte := range ctes {
		search(field(cte, "value"), named, found)
		named = append(slices.Clip(named), lower(field(cte, "key")))
	}
	for _, key := range slices.Sorted(maps.Keys(o)) {
		switch {
		case key == "right" && o["type"] == "RECURSIVE_CTE_NODE":
			search(o[key], append(slices.Clip(named), lower(o["cte_name"])), found)
		case key != "cte_map":
			search(o[key], named, found)
		}
	}

	m := Mention{Function: o["type"] == "TABLE_FUNCTION", Aliased: lower(o["alias"]) != "", Start: -1, End: -1}
	path, _ := field(o, "qualified_name", "path").([]any)
	if m.Function {
		path, _ = field(o, "function", "qualified_name", "path").([]any)
	} else if o["type"] != "BASE_TABLE" || own(path, named) {
		return
	}
	for _, name := range path {
		m.Path = append(m.Path, name.(string))
	}
	if at, ok := o["query_location"].(float64); ok && at < math.MaxInt32 {
		length, _ := o["query_location_length"].(float64)
		m.Start, m.End = int(at), int(at+length)
	}
	if len(m.Path) > 0 {
		*found = append(*found, m)
	}
}

// own reports whether a path is one of those that the query has named, or stands for
// all rounds so far of one that is recursive.
func own(path []any, named []string) bool {
	if len(path) == 2 && lower(path[0]) == "recurring" {
		path = path[1:]
	}
	return len(path) == 1 && slices.Contains(named, lower(path[0]))
}

func field(piece any, path ...string) any {
	for _, key := range path {
		o, _ := piece.(object)
		piece = o[key]
	}
	return piece
}

func lower(piece any) string {
	s, _ := piece.(string)
	return strings.ToLower(s)
}
