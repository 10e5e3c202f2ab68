package compile

import (
	"cmp"
	"context"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/record"
)

var (
	extensions   = map[string]string{".parquet": "parquet", ".csv": "csv", ".tsv": "csv", ".txt": "csv", ".json": "json", ".jsonl": "json", ".ndjson": "json"}
	compressions = map[string]string{".gz": "gzip", ".zst": "zstd"}
	// foreign extensions promise what a folder of CSV is not.
	foreign = []string{".xlsx", ".xls", ".orc", ".avro", ".arrow", ".duckdb"}
	// ownOptions are those of COPY that would decide about files, which is the job's to do.
	ownOptions = []string{
		"filename_pattern", "file_extension", "file_size_bytes", "row_groups_per_file", "use_tmp_file", "return_files", "return_stats", "write_empty_file", "encryption_config",
	}
)

// copyOptions is what COPY is to do.
type copyOptions struct {
	format, compression string
	mode                string // the option that says what becomes of old files, if any
	keep                bool   // one says that they are not to be replaced
	several, delimited  bool
	partitions, passed  []string
}

func readCopyOptions(s script.Copy) (o copyOptions, err error) {
	for _, option := range s.Options {
		value := strings.ToLower(strings.Trim(option.Value.String(), `'"`))
		switch option.Name {
		case "format":
			o.format = value
		case "overwrite", "overwrite_or_ignore", "append", "per_thread_output":
			switch on, err := strconv.ParseBool(cmp.Or(value, "true")); {
			case err != nil || value == "" && !option.Value.Empty():
				return o, option.Value.Errorf(0, "%s is TRUE or FALSE", strings.ToUpper(option.Name))
			case option.Name == "per_thread_output":
				o.several = on
			case !on:
				o.keep = o.keep || option.Name != "append"
			case o.mode != "":
				return o, s.Target.Errorf(0, "COPY can have only one of OVERWRITE, OVERWRITE_OR_IGNORE and APPEND")
			default:
				o.mode = option.Name
			}
		case "partition_by":
			tokens, _ := option.Value.Tokens()
			for _, t := range tokens {
				if t.Kind != script.Symbol {
					o.partitions = append(o.partitions, t.Value)
				}
			}
			if len(o.partitions) == 0 {
				return o, s.Target.Errorf(0, "PARTITION_BY needs the names of columns")
			}
		case "compression":
			o.compression = value
			fallthrough
		default:
			if slices.Contains(ownOptions, option.Name) {
				return o, s.Target.Errorf(0, "COPY cannot have the option %s: the job decides how many files there are, and names them", option.Name)
			}
			o.delimited = o.delimited || slices.Contains([]string{"delim", "delimiter", "sep", "separator"}, option.Name)
			o.passed = append(o.passed, duck.Name(option.Name)+" "+option.Value.String())
		}
	}
	return o, nil
}

// output returns how to write to a path, and whether that is to be one file.
func (o copyOptions) output(to string) (out *record.Output, oneFile bool) {
	packed := path.Ext(to)
	if compressions[packed] == "" {
		packed = ""
	}
	extension := strings.ToLower(path.Ext(strings.TrimSuffix(to, packed)))
	format := cmp.Or(o.format, extensions[extension], "csv")
	options := append([]string{"FORMAT " + format}, o.passed...)
	if extension == ".tsv" && format == "csv" && !o.delimited {
		options = append(options, "DELIMITER '\t'")
	}
	if oneFile = extensions[extension] != "" && len(o.partitions) == 0 && !o.several; !oneFile {
		if o.compression == "" && packed != "" {
			o.compression, options = compressions[packed], append(options, "COMPRESSION "+compressions[packed])
		}
		extension, packed = "."+format, ""
		for suffix, name := range compressions {
			if name == o.compression && format != "parquet" {
				packed = suffix
			}
		}
	}
	return &record.Output{Options: strings.Join(options, ", "), Suffix: extension + packed, Sparing: o.mode == "append"}, oneFile
}

func (c *compilation) copy(ctx context.Context, s script.Copy) error {
	if !path.IsAbs(s.Path) || glob.Has(s.Path) {
		return s.Target.Errorf(0, "COPY writes to a path that starts with / and has no wildcard")
	}
	o, err := readCopyOptions(s)
	if err != nil {
		return err
	}
	if extension := strings.ToLower(path.Ext(s.Path)); o.format == "" && slices.Contains(foreign, extension) {
		o.format = extension[1:]
	}
	if !slices.Contains([]string{"", "parquet", "csv", "json"}, o.format) {
		return s.Target.Errorf(0, "COPY writes the formats parquet, csv and json, not %s", o.format)
	}
	to := path.Clean(s.Path)
	output, oneFile := o.output(s.Path)
	w := write{change: &record.Change{Path: to}, output: output, item: func(_ int, column *algebra.Column) string { return column.String() }}
	if w.rows, w.columns, err = c.query(ctx, aliased(s.Query, nil)); err != nil {
		return err
	} else if err := w.partitionBy(o.partitions); err != nil {
		return s.Target.Errorf(0, "%v", err)
	}

	files, _ := c.list(to) // if that fails, so will the change
	taken := len(files) > 0 || slices.ContainsFunc(c.written, func(earlier *written) bool { return within(earlier.path, to) })
	switch {
	case oneFile && o.mode == "append":
		return s.Target.Errorf(0, "APPEND adds files to a folder; leave the extension out of the path")
	case taken && o.mode == "" && (o.keep || !oneFile):
		return blame(s.Target, 0, fault.Newf(fs.ErrExist, "%s already exists; remove it, or add the option OVERWRITE or APPEND", to))
	case oneFile:
		c.forgetFiles(to)
		w.change.Kind = record.Change_REPLACE_FILE
	case o.mode == "append":
		w.change.Kind = record.Change_APPEND
	case o.mode == "overwrite":
		c.clear(record.Change_EMPTY, to, "")
		w.change.Kind = record.Change_APPEND
	case o.mode != "" && len(w.keys) > 0:
		w.change.Kind = record.Change_REPLACE_PARTITIONS
	case o.mode != "":
		return s.Target.Errorf(0, "OVERWRITE_OR_IGNORE replaces the partitions that get rows, and so needs PARTITION_BY; write OVERWRITE or APPEND")
	default:
		w.change.Kind, c.fresh[to] = record.Change_CREATE, true
	}
	return c.write(w, s.Target)
}

// partitionBy gives w its keys, and puts their columns last, as they are read back.
func (w *write) partitionBy(names []string) error {
	named := func(name string) int {
		return slices.IndexFunc(w.columns, func(column duck.Column) bool { return strings.EqualFold(column.Name, name) })
	}
	for _, name := range names {
		if named(name) < 0 {
			return fault.Newf(fs.ErrInvalid, "PARTITION_BY names %s, which is not one of the columns", name)
		}
		column := w.columns[named(name)]
		w.keys = append(w.keys, &record.Column{Name: column.Name, Type: column.Type})
	}
	order := slices.Clone(w.rows.Columns)
	for _, key := range slices.SortedFunc(slices.Values(w.keys), func(a, b *record.Column) int { return cmp.Compare(a.Name, b.Name) }) {
		i := named(key.Name)
		column, value := w.columns[i], order[i]
		w.columns, order = append(slices.Delete(w.columns, i, i+1), column), append(slices.Delete(order, i, i+1), value)
	}
	w.rows = w.rows.Giving(order)
	return checkKeys(w.keys)
}
