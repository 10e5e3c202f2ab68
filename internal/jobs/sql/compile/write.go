package compile

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/jobs/sql/split"
	"github.com/fallow/fallow/internal/record"
)

// A write is rows on their way to files.
type write struct {
	change  *record.Change
	output  *record.Output
	columns []duck.Column    // as they will be read
	keys    []*record.Column // those of them that name folders
	rows    *algebra.Node
	item    func(i int, c *algebra.Column) string
}

// write blames at for any options that DuckDB refuses.
func (c *compilation) write(w write, at script.Text) error {
	if w.output.Partitioned = len(w.keys) > 0; w.output.Partitioned {
		w.output.Options += ", " + partitionBy(w.keys)
	}
	if err := c.checkOptions(w); err != nil {
		return blame(at, 0, err)
	}
	shared := c.columns.Share(w.rows)
	e := split.Export{Node: shared.Use(w.rows.Columns, c.columns.Copy(w.rows.Columns)), Settings: forDuckDB(c.settings), Destination: w.change.Path}
	w.output.Kind, e.Output = record.Output_FILES, func() *record.Output { return proto.CloneOf(w.output) }
	for i, column := range e.Node.Columns {
		e.Items = append(e.Items, w.item(i, column)+" AS "+duck.Name(w.columns[i].Name))
	}
	switch w.change.Kind {
	case record.Change_REPLACE_FILE:
		e.OneTask = "it writes one file"
	case record.Change_REPLACE_PARTITIONS:
		w.change.Table = &record.Table{Layout: &record.Layout{Partitions: w.keys}}
	}
	c.plan.Changes = append(c.plan.Changes, w.change)
	c.exports = append(c.exports, export{e, func(origins []*record.Origin, _ bool) { w.change.Origins = origins }})

	i := slices.IndexFunc(c.written, func(earlier *written) bool { return earlier.path == w.change.Path })
	if i < 0 {
		i, c.written = len(c.written), append(c.written, &written{path: w.change.Path, suffix: w.output.Suffix, depth: len(w.keys), columns: w.columns})
	}
	all := c.written[i]
	all.rows = append(all.rows, shared)
	all.unknown = all.unknown || w.change.Kind == record.Change_REPLACE_PARTITIONS || !slices.Equal(all.columns, w.columns) || all.suffix != w.output.Suffix
	return nil
}

func (c *compilation) checkOptions(w write) error {
	items := make([]string, len(w.columns))
	for i, column := range w.columns {
		items[i] = "CAST(NULL AS " + column.Type + ") AS " + duck.Name(column.Name)
	}
	return c.session.Bind("COPY (SELECT " + strings.Join(items, ", ") + ") TO " + duck.Literal(filepath.Join(c.dir, "never"+w.output.Suffix)) + " (" + w.output.Options + ")")
}

// writable are the options of read_csv that COPY has too, and ignored those that it can do without.
var (
	writable = []string{"delim", "quote", "escape", "nullstr", "header"}
	ignored  = []string{"allow_quoted_nulls", "strict_mode", "ignore_errors", "format"}
)

// checkStored reports a column whose values would not come back from a table's files.
func checkStored(l *record.Layout) error {
	for _, column := range l.Columns {
		if _, err := algebra.Stored(column.Type); err != nil {
			return fmt.Errorf("column %s: %w", column.Name, err)
		} else if l.Format == "json" && column.Type == "BLOB" {
			return fmt.Errorf("column %s: JSON cannot hold a BLOB; store it as Parquet, or use to_base64", column.Name)
		}
	}
	return checkKeys(l.Partitions)
}

func checkKeys(keys []*record.Column) error {
	for _, key := range keys {
		if strings.HasPrefix(key.Name, ".") {
			return fmt.Errorf("the folders of the column %s would be hidden; give it a name without a dot first", key.Name)
		}
	}
	return nil
}

func (c *compilation) writeTable(name script.Name, t *record.Table, rows *algebra.Node, how record.Change_Kind) error {
	l := t.Layout
	if l.Format == "" || l.Format == "csv" && (l.Options["delim"] == "" || l.Options["header"] == "") {
		return name.Text.Errorf(0, "the format of %s is found anew from its files, and so cannot be written; create it with STORED AS PARQUET, or with ROW FORMAT", t.Name)
	} else if err := checkStored(l); err != nil {
		return name.Text.Errorf(0, "%v", err)
	}
	if slices.ContainsFunc(l.Partitions, func(key *record.Column) bool {
		top, _ := source.PartitionOf("", t.Location, []*record.Column{key})
		return top != ""
	}) {
		return name.Text.Errorf(0, "%s lies in the folder of one of its own partitions, which would give its value to all rows; give it another LOCATION", t.Name)
	}
	bare := l.Format == "csv" && l.Options["quote"] == "''"
	options := []string{"FORMAT " + l.Format}
	for _, option := range slices.Sorted(maps.Keys(l.Options)) {
		switch value := l.Options[option]; {
		case slices.Contains(ignored, option), option == "encoding" && value == "'utf-8'":
		case option == "escape" && bare:
			options = append(options, "escape ''")
		case slices.Contains(writable, option):
			options = append(options, option+" "+value)
		default:
			return name.Text.Errorf(0, "%s is read with the option %s, which what is written could not keep to", t.Name, option)
		}
	}
	w := write{change: &record.Change{Kind: how, Path: t.Location, Written: t.Name}, rows: rows, keys: l.Partitions}
	for _, column := range columnsOf(l) {
		w.columns = append(w.columns, duck.Column{Name: column.Name, Type: column.Type})
	}
	w.output = &record.Output{Options: strings.Join(options, ", "), Suffix: "." + l.Format, Sparing: true}
	w.item = func(i int, column *algebra.Column) string {
		switch typ := w.columns[i].Type; {
		case i >= len(l.Columns):
		case l.Format == "parquet":
			stored, _ := algebra.Stored(typ) // it has been checked
			return algebra.CastTo(column.Ref(), stored).String()
		case l.Format == "json" && beyondDouble.MatchString(typ):
			return "CAST(" + column.String() + " AS VARCHAR)"
		case bare:
			return bareField(t, w.columns[i].Name, column)
		}
		return column.String()
	}
	return c.write(w, name.Text)
}

// beyondDouble matches the types whose numbers DuckDB would round as it reads them from JSON.
var beyondDouble = regexp.MustCompile(`^DECIMAL\((1[6-9]|[23]\d),\d+\)$`)

// bareField returns a value for text without quotes. DuckDB would write one that breaks
// its row as it is.
func bareField(t *record.Table, name string, column *algebra.Column) string {
	text, delimiter, escape := "CAST("+column.String()+" AS VARCHAR)", t.Layout.Options["delim"], cmp.Or(t.Layout.Options["escape"], "''")
	unfit, what := fmt.Sprintf("contains(%s, chr(10)) OR contains(%[1]s, chr(13))", text), "a line break"
	if escape == "''" {
		unfit, what = fmt.Sprintf("%s OR contains(%s, %s)", unfit, text, delimiter), what+" or the delimiter"
	} else {
		text = fmt.Sprintf("replace(replace(%s, %s, %[2]s || %[2]s), %s, %[2]s || %[3]s)", text, escape, delimiter)
	}
	refusal := fmt.Sprintf("a value for the column %s has %s, which the text files of %s cannot hold; replace it, or store the table as Parquet", name, what, t.Name)
	return fmt.Sprintf("CASE WHEN %s THEN error(%s) ELSE %s END", unfit, duck.Literal(refusal), text)
}
