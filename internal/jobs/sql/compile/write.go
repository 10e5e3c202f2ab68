package compile

import (
	"cmp"
	"context"
	"io/fs"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/split"
	"github.com/fallow/fallow/internal/record"
)

// A write is rows on their way to files.
type write struct {
	change  *record.Change
	output  *record.Output
	columns []duck.Column // as they will be read
	rows    *algebra.Node // has those
	item    func(i int, c *algebra.Column) string
}

func (c *compilation) write(w write) {
	shared := c.columns.Share(w.rows)
	e := split.Export{Node: shared.Use(w.rows.Columns, c.columns.Copy(w.rows.Columns)), Settings: forDuckDB(c.settings), Destination: w.change.Path}
	w.output.Kind, e.Output = record.Output_FILES, func() *record.Output { return proto.CloneOf(w.output) }
	for i, column := range e.Node.Columns {
		e.Items = append(e.Items, w.item(i, column)+" AS "+duck.Name(w.columns[i].Name))
	}
	if w.change.Kind == record.Change_REPLACE_FILE {
		e.OneTask = "it writes one file"
	}
	c.plan.Changes = append(c.plan.Changes, w.change)
	c.exports = append(c.exports, export{e, func(origins []*record.Origin, _ bool) { w.change.Origins = origins }})

	i := slices.IndexFunc(c.written, func(earlier *written) bool { return earlier.path == w.change.Path })
	if i < 0 {
		i, c.written = len(c.written), append(c.written, &written{path: w.change.Path, columns: w.columns})
	}
	at := c.written[i]
	at.rows, at.unknown = append(at.rows, shared), at.unknown || w.change.Kind == record.Change_REPLACE_PARTITIONS || !slices.Equal(at.columns, w.columns)
}

// writable are the options of read_csv that COPY has too, and ignored those that it can do without.
var (
	writable = []string{"delim", "sep", "quote", "escape", "nullstr", "dateformat", "timestampformat", "header"}
	ignored  = []string{"null_padding", "strict_mode", "ignore_errors", "format", "hive_partitioning", "union_by_name", "auto_detect"}
)

func (c *compilation) writeTable(name script.Name, t *record.Table, rows *algebra.Node, how record.Change_Kind) error {
	l := t.Layout
	if l.Format == "" || l.Format == "csv" && l.Options["delim"]+l.Options["sep"] == "" {
		return name.Text.Errorf(0, "the format of %s is found anew from its files, and so cannot be written; create it with STORED AS, and for text with ROW FORMAT", t.Name)
	}
	options := []string{"FORMAT " + l.Format}
	for _, option := range slices.Sorted(maps.Keys(l.Options)) {
		switch value := l.Options[option]; {
		case option == "skip" && value == "1" && l.Options["header"] != "true":
			options = append(options, "header true")
		case option == "header" && l.Options["skip"] == "1", slices.Contains(ignored, option):
		case slices.Contains(writable, option):
			options = append(options, option+" "+value)
		default:
			return name.Text.Errorf(0, "%s is read with the option %s, which what is written could not keep to", t.Name, option)
		}
	}
	w := write{change: &record.Change{Kind: how, Path: t.Location, Written: t.Name}, rows: rows}
	var partitions []string
	for i, column := range columnsOf(l) {
		if w.columns = append(w.columns, duck.Column{Name: column.Name, Type: column.Type}); i >= len(l.Columns) {
			partitions = append(partitions, column.Name)
		}
	}
	if len(partitions) > 0 {
		options = append(options, "PARTITION_BY ("+nameList(partitions)+")")
	}
	w.output = &record.Output{Options: strings.Join(options, ", "), Suffix: "." + l.Format, Partitioned: len(partitions) > 0, Sparing: true}
	w.item = func(i int, column *algebra.Column) string {
		if stored, err := algebra.Stored(column.Type); err == nil && l.Format == "parquet" && i < len(l.Columns) {
			return algebra.CastTo(column.Ref(), stored).String()
		}
		return column.String()
	}
	c.write(w)
	return nil
}

var (
	extensions   = map[string]string{".parquet": "parquet", ".csv": "csv", ".tsv": "csv", ".txt": "csv", ".json": "json", ".jsonl": "json", ".ndjson": "json"}
	compressions = map[string]string{".gz": "gzip", ".zst": "zstd"}
	// ownOptions are those of COPY that would decide about files, which is the job's to do.
	ownOptions = []string{
		"filename_pattern", "file_extension", "file_size_bytes", "row_groups_per_file", "use_tmp_file", "return_files", "return_stats", "write_empty_file", "encryption_config",
	}
)

// copyOptions is what COPY is to do.
type copyOptions struct {
	format, compression        string
	overwrite, append, several bool
	partitions, passed         []string
}

func readCopyOptions(s script.Copy) (o copyOptions, err error) {
	for _, option := range s.Options {
		value := strings.ToLower(strings.Trim(option.Value.String(), `'"`))
		on := value != "false" && value != "0"
		switch option.Name {
		case "format":
			o.format = value
		case "overwrite", "overwrite_or_ignore":
			o.overwrite = on
		case "append":
			o.append = on
		case "per_thread_output":
			o.several = on
		case "partition_by":
			tokens, _ := option.Value.Tokens()
			for _, t := range tokens {
				if t.Kind != script.Symbol {
					o.partitions = append(o.partitions, t.Value)
				}
			}
			o.passed = append(o.passed, "PARTITION_BY ("+nameList(o.partitions)+")")
		case "compression":
			o.compression = value
			fallthrough
		default:
			if slices.Contains(ownOptions, option.Name) {
				return o, s.Target.Errorf(0, "COPY cannot have the option %s: the job decides how many files there are, and names them", option.Name)
			}
			o.passed = append(o.passed, duck.Name(option.Name)+" "+option.Value.String())
		}
	}
	return o, nil
}

func (c *compilation) copy(ctx context.Context, s script.Copy) error {
	if !path.IsAbs(s.Path) || glob.Has(s.Path) {
		return s.Target.Errorf(0, "COPY writes to a path that starts with / and has no wildcard")
	}
	o, err := readCopyOptions(s)
	if err != nil {
		return err
	}
	to, packed := path.Clean(s.Path), path.Ext(s.Path)
	if compressions[packed] == "" {
		packed = ""
	}
	extension := strings.ToLower(path.Ext(strings.TrimSuffix(to, packed)))
	oneFile := extensions[extension] != "" && len(o.partitions) == 0 && !o.several && !strings.HasSuffix(s.Path, "/")
	if o.format = cmp.Or(o.format, extensions[extension], "csv"); !slices.Contains([]string{"parquet", "csv", "json"}, o.format) {
		return s.Target.Errorf(0, "COPY writes the formats parquet, csv and json, not %s", o.format)
	}
	if !oneFile {
		extension, packed = "."+o.format, ""
		for suffix, name := range compressions {
			if name == o.compression && o.format != "parquet" {
				packed = suffix
			}
		}
	}
	w := write{
		change: &record.Change{Kind: record.Change_CREATE, Path: to},
		output: &record.Output{Options: strings.Join(append([]string{"FORMAT " + o.format}, o.passed...), ", "), Suffix: extension + packed, Partitioned: len(o.partitions) > 0, Sparing: o.append},
		item:   func(_ int, column *algebra.Column) string { return column.String() },
	}
	if w.rows, w.columns, err = c.query(ctx, aliased(s.Query, nil)); err != nil {
		return err
	}
	if err := c.checkCopy(w, s); err != nil {
		return err
	}
	partitionsLast(&w, o.partitions)

	switch {
	case oneFile && o.append:
		return s.Target.Errorf(0, "APPEND adds files to a folder; leave the extension out of the path")
	case oneFile:
		c.written = slices.DeleteFunc(c.written, func(earlier *written) bool { return earlier.path == to })
		w.change.Kind, c.fresh[to] = record.Change_REPLACE_FILE, true
	case o.append:
		w.change.Kind = record.Change_APPEND
	case o.overwrite:
		c.clear(record.Change_EMPTY, to, "")
		w.change.Kind = record.Change_APPEND
	default:
		if files, _ := c.list(to); len(files) > 0 {
			return blame(s.Target, 0, fault.Newf(fs.ErrExist, "%s already exists; remove it, or add the option OVERWRITE or APPEND", to))
		}
		c.fresh[to] = true
	}
	c.write(w)
	return nil
}

// checkCopy has DuckDB look at the options.
func (c *compilation) checkCopy(w write, s script.Copy) error {
	items := make([]string, len(w.columns))
	for i, column := range w.columns {
		items[i] = "CAST(NULL AS " + column.Type + ") AS " + duck.Name(column.Name)
	}
	err := c.session.Bind("COPY (SELECT " + strings.Join(items, ", ") + ") TO " + duck.Literal(filepath.Join(c.dir, "never"+w.output.Suffix)) + " (" + w.output.Options + ")")
	if err != nil {
		return blame(s.Target, 0, err)
	}
	return nil
}

// partitionsLast puts columns in the order in which they are read back.
func partitionsLast(w *write, partitions []string) {
	order := slices.Clone(w.rows.Columns)
	for _, name := range slices.Sorted(slices.Values(partitions)) {
		if i := slices.IndexFunc(w.columns, func(column duck.Column) bool { return strings.EqualFold(column.Name, name) }); i >= 0 {
			column, value := w.columns[i], order[i]
			w.columns, order = append(slices.Delete(w.columns, i, i+1), column), append(slices.Delete(order, i, i+1), value)
		}
	}
	w.rows = w.rows.Giving(order)
}
