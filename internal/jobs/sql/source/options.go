package source

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// The options that each format honours, beside commonOptions.
var (
	commonOptions = []string{"filename", "hive_partitioning", "hive_types", "hive_types_autocast", "union_by_name"}
	formatOptions = map[string][]string{
		formatParquet: {"binary_as_string", "can_have_nan", "int96_as"},
		formatCSV: {
			"all_varchar", "allow_quoted_nulls", "auto_detect", "auto_type_candidates", "blank_rows", "columns", "comment", "compression",
			"dateformat", "decimal_separator", "delim", "encoding", "escape", "files_to_sniff", "force_not_null", "header", "ignore_errors",
			"max_line_size", "names", "new_line", "normalize_names", "null_padding", "nullstr", "parallel", "quote", "sample_size", "skip",
			"strict_mode", "thousands", "timestampformat", "types",
		},
		formatJSON: {
			"auto_detect", "columns", "compression", "convert_strings_to_integers", "dateformat", "field_appearance_threshold", "format",
			"ignore_errors", "map_inference_threshold", "maximum_depth", "maximum_object_size", "maximum_sample_files", "records",
			"sample_size", "timestampformat",
		},
	}
	synonyms = map[string]string{
		"sep": "delim", "separator": "delim", "delimiter": "delim", "column_names": "names", "column_types": "types", "dtypes": "types",
		"date_format": "dateformat", "timestamp_format": "timestampformat", "null": "nullstr", "maximum_line_size": "max_line_size",
	}
)

var (
	bareWord = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	keyword  = regexp.MustCompile(`^(?i:true|false|null)$`)
)

// options have the SQL of each value, by name.
type options map[string]string

// newOptions returns the options under their usual names, or refuses one.
func newOptions(format string, given map[string]string) (options, error) {
	o := options{}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		value := given[name]
		if bareWord.MatchString(value) && !keyword.MatchString(value) {
			value = duck.Literal(value) // as DuckDB takes it among a table function's arguments
		}
		if usual, ok := synonyms[name]; ok {
			name = usual
		}
		if known := slices.Concat(commonOptions, formatOptions[format]); !slices.Contains(known, name) {
			slices.Sort(known)
			return nil, invalid("the option %s is not supported for %s files; these are: %s", name, format, strings.Join(known, ", "))
		} else if o.has(name) && o[name] != value {
			return nil, invalid("the option %s is given twice, under different names", name)
		}
		o[name] = value
	}
	return o, nil
}

func (o options) has(name string) bool { return o[name] != "" }

func (o options) only(names ...string) options {
	some := options{}
	for _, name := range names {
		if o.has(name) {
			some[name] = o[name]
		}
	}
	return some
}

func (o options) with(more options) options {
	both := options{}
	maps.Copy(both, o)
	maps.Copy(both, more)
	return both
}

// String returns the options as they follow a function's first argument.
func (o options) String() string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(o)) {
		fmt.Fprintf(&b, ", %s = %s", duck.Name(name), o[name])
	}
	return b.String()
}

// call returns the SQL that reads local files, whose paths mean nothing.
func call(function string, paths []string, o options) string {
	return function + "(" + duck.List(paths) + ", hive_partitioning = false" + o.String() + ")"
}

// An evaluator finds the values of options, and keeps its first error.
type evaluator struct {
	ctx     context.Context
	session *duck.Session
	options options
	err     error
}

func evaluate[T any](e *evaluator, name, typ string, otherwise T) T {
	if !e.options.has(name) || e.err != nil {
		return otherwise
	}
	rows, err := e.session.Query(e.ctx, "SELECT "+cast("("+e.options[name]+")", typ))
	if err != nil {
		e.err = fmt.Errorf("the option %s: %w", name, err)
		return otherwise
	}
	if len(rows) == 1 {
		if value, ok := rows[0][0].(T); ok {
			return value
		}
	}
	e.err = invalid("the option %s needs a value of type %s", name, typ)
	return otherwise
}

func (e *evaluator) flag(name string, otherwise bool) bool {
	return evaluate(e, name, "BOOLEAN", otherwise)
}

func (e *evaluator) number(name string, otherwise int64) int64 {
	return evaluate(e, name, "BIGINT", otherwise)
}

func (e *evaluator) text(name, otherwise string) string {
	return evaluate(e, name, "VARCHAR", otherwise)
}

// choice returns an option that must be one of some words, or else "".
func (e *evaluator) choice(name string, words ...string) string {
	word := strings.ToLower(e.text(name, ""))
	if e.options.has(name) && e.err == nil && !slices.Contains(words, word) {
		e.err = invalid("the option %s is %q, and must be one of: %s", name, word, strings.Join(words, ", "))
	}
	return word
}
