package compile

import (
	"context"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/tree"
	"github.com/fallow/fallow/internal/record"
)

const maxViewDepth = 32

// readers gives the format that each function reads.
var readers = map[string]string{
	"read_parquet": "parquet", "parquet_scan": "parquet", "read_csv": "csv", "read_csv_auto": "csv",
	"read_json": "json", "read_json_auto": "json", "read_ndjson": "json", "read_ndjson_auto": "json",
}

// harmless are the table functions that touch no file and change nothing.
var harmless = []string{
	"range", "generate_series", "unnest", "json_each", "json_tree", "repeat", "repeat_row", "test_all_types",
	"pg_timezone_names", "icu_calendar_names", "duckdb_functions", "duckdb_keywords", "duckdb_types", "duckdb_settings", "tpch_queries", "tpcds_queries",
}

// A relation is what a name in a query stands for.
type relation struct {
	name    string
	columns []duck.Column
	rows    func() *algebra.Node // in new columns each time; nil for a view
	view    string
}

// resolve adds to b what text reads, and makes a stand-in for each.
func (c *compilation) resolve(ctx context.Context, b *bound, text script.Text, depth int) (script.Text, error) {
	mentions, err := c.mentions(ctx, text)
	if err != nil {
		return text, err
	}
	tokens, err := text.Tokens()
	if err != nil {
		return text, err
	}
	// All of them first, since a reader's arguments are run.
	for _, m := range mentions {
		if name := strings.ToLower(m.Path[len(m.Path)-1]); m.Function && readers[name] == "" && !slices.Contains(harmless, name) {
			return text, text.Errorf(m.Start, "the table function %s is not available; files are read by their paths, or by read_parquet, read_csv and read_json", name)
		}
	}
	var edits []script.Edit
	for _, m := range slices.CompactFunc(mentions, func(a, b tree.Mention) bool { return a.Start == b.Start && slices.Equal(a.Path, b.Path) }) {
		if n := len(edits); n > 0 && m.Start >= 0 && m.Start < edits[n-1].End {
			return text, text.Errorf(m.Start, "the arguments of a function that reads files must be constants")
		}
		at := slices.IndexFunc(tokens, func(t script.Token) bool { return t.Start >= m.Start && strings.EqualFold(t.Value, m.Path[0]) })
		if at < 0 {
			return text, text.Errorf(m.Start, "%s cannot be read here", strings.Join(m.Path, "."))
		}
		resolve := c.resolveName
		if m.Function {
			resolve = c.resolveCall
		}
		more, err := resolve(ctx, mention{m, b, text, tokens, at, depth})
		if err != nil {
			return text, blame(text, tokens[at].Start, err)
		}
		edits = append(edits, more...)
	}
	return text.Edit(edits...), nil
}

// A mention is one in its surroundings.
type mention struct {
	tree.Mention
	query  *bound
	text   script.Text
	tokens []script.Token
	at     int // its first token
	depth  int
}

func (c *compilation) resolveName(ctx context.Context, m mention) (edits []script.Edit, err error) {
	name, first := m.Path[len(m.Path)-1], m.tokens[m.at]
	switch {
	case len(m.Path) == 2 && slices.Contains([]string{"main", "default"}, strings.ToLower(m.Path[0])):
		edits = append(edits, script.Edit{Start: first.Start, End: m.tokens[m.at+2].Start})
	case len(m.Path) > 1:
		return nil, fault.Newf(fs.ErrNotExist, "there is no schema %s; all tables are in one, which SHOW TABLES lists", strings.Join(m.Path[:len(m.Path)-1], "."))
	}
	isPath := strings.HasPrefix(name, "/")
	// DuckDB calls a file by its name without extensions.
	base, _, _ := strings.Cut(path.Base(name), ".")
	for i := 1; i < len(m.tokens) && isPath && !m.Aliased; i++ {
		if m.tokens[i].Is(".") && strings.EqualFold(m.tokens[i-1].Value, base) {
			edits = append(edits, script.Edit{Start: first.End, End: first.End, With: " AS " + duck.Name(base)})
			break
		}
	}
	if known := m.query.relation(name); known != nil && isPath && known.name != name {
		return nil, fault.Newf(fs.ErrInvalid, "this path differs from another only in case; read one of them with read_parquet, read_csv or read_json")
	} else if known != nil {
		return edits, nil
	}

	r := new(relation)
	switch t := c.table(name); {
	case isPath:
		r, err = c.files(ctx, name, new(record.Layout), []string{name})
	case t == nil && strings.ContainsAny(name, "./"):
		err = fault.Newf(fs.ErrNotExist, "there is no table %s, and a path must start with /", name)
	case t == nil:
		err = noTable(name)
	case t.Location != "":
		r, err = c.files(ctx, t.Name, t.Layout, []string{t.Location})
	case slices.Contains(c.views[:m.depth], t.Name):
		err = fault.Newf(fs.ErrInvalid, "the view %s reads itself", t.Name)
	case m.depth == maxViewDepth:
		err = fault.Newf(fs.ErrInvalid, "views are nested more than %d deep", maxViewDepth)
	default:
		var text script.Text
		c.views[m.depth] = t.Name
		text, err = c.resolve(ctx, m.query, script.NewText("view "+t.Name, t.View), m.depth+1)
		r.view = text.String()
	}
	if err != nil {
		return nil, err
	}
	r.name = name
	return edits, c.standIn(ctx, m.query, r)
}

func noTable(name string) error {
	return fault.Newf(fs.ErrNotExist, "there is no table or view %s; see SHOW TABLES", name)
}

func (c *compilation) resolveCall(ctx context.Context, m mention) ([]script.Edit, error) {
	function := strings.ToLower(m.Path[len(m.Path)-1])
	layout := &record.Layout{Format: readers[function], Options: map[string]string{}}
	if layout.Format == "" {
		return nil, nil
	}
	open := m.at + slices.IndexFunc(m.tokens[m.at:], func(t script.Token) bool { return t.Is("(") })
	arguments, end := items(m.tokens, open)
	if len(arguments) == 0 {
		return nil, fault.Newf(fs.ErrInvalid, "%s needs a path", function)
	}
	for _, a := range arguments[1:] {
		if len(a) < 3 || !a[1].Is("=") && !a[1].Is(":=") && !a[1].Is("=>") {
			return nil, fault.Newf(fs.ErrInvalid, "%s takes one path or a list of them, and then options such as header = true", function)
		}
		layout.Options[strings.ToLower(a[0].Value)] = span(m.text, a[2:]).String()
	}
	if strings.Contains(function, "ndjson") && layout.Options["format"] == "" {
		layout.Options["format"] = "'newline_delimited'"
	}
	patterns, err := c.paths(ctx, span(m.text, arguments[0]))
	if err != nil {
		return nil, err
	}
	r, err := c.files(ctx, strings.Join(patterns, ", "), layout, patterns)
	if err != nil {
		return nil, err
	}
	r.name = fmt.Sprint(function, " ", len(m.query.relations))
	return []script.Edit{{Start: m.tokens[m.at].Start, End: m.tokens[end].End, With: duck.Name(r.name)}}, c.standIn(ctx, m.query, r)
}

func (c *compilation) paths(ctx context.Context, expression script.Text) (patterns []string, err error) {
	rows, err := c.session.Query(ctx, "SELECT "+expression.String())
	if err != nil {
		return nil, err
	}
	values, isList := rows[0][0].([]any)
	if !isList {
		values = []any{rows[0][0]}
	}
	for _, v := range values {
		if pattern, _ := v.(string); strings.HasPrefix(pattern, "/") {
			patterns = append(patterns, pattern)
		}
	}
	if len(patterns) == 0 || len(patterns) < len(values) {
		return nil, fault.Newf(fs.ErrInvalid, "%.100s is not a path or a list of them; a path starts with /", expression)
	}
	return patterns, nil
}

// items returns what lies between the commas in the brackets that start at the token
// open, and the token that closes them.
func items(tokens []script.Token, open int) (all [][]script.Token, end int) {
	for depth, start := 0, open+1; open+end < len(tokens); end++ {
		switch t := tokens[open+end]; {
		case t.Is("(") || t.Is("[") || t.Is("{"):
			depth++
		case t.Is(")") || t.Is("]") || t.Is("}"):
			depth--
		}
		if at := open + end; depth == 0 || depth == 1 && tokens[at].Is(",") {
			if at > start {
				all = append(all, tokens[start:at])
			}
			if start = at + 1; depth == 0 {
				return all, at
			}
		}
	}
	return all, len(tokens) - 1
}

func span(text script.Text, tokens []script.Token) script.Text {
	return text.Slice(tokens[0].Start, tokens[len(tokens)-1].End)
}
