package source

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

const (
	maxObject = 16 << 20 // as in DuckDB
	jsonLines = "'newline_delimited'"
)

// numbered matches the names that DuckDB makes up for keys that differ only in case.
var numbered = regexp.MustCompile(`^(.+)_\d+$`)

// The forms of dates and timestamps that DuckDB recognises in JSON, beside ISO 8601.
var (
	jsonDates      = []string{"%m-%d-%Y", "%m-%d-%y", "%d-%m-%Y", "%d-%m-%y", "%Y-%m-%d", "%y-%m-%d"}
	jsonTimestamps = []string{
		"%Y-%m-%d %H:%M:%S.%f", "%m-%d-%Y %I:%M:%S %p", "%m-%d-%y %I:%M:%S %p", "%d-%m-%Y %H:%M:%S", "%d-%m-%y %H:%M:%S",
		"%Y-%m-%d %H:%M:%S", "%y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.%fZ",
	}
)

func (t *textFile) beginJSON(scan *record.Scan) error {
	o := options(scan.Options)
	lines, err := t.scanner.IsJSONLines()
	if o.has("format") {
		lines = o["format"] == jsonLines
	}
	if t.whole = t.whole || !lines; lines {
		o = o.with(options{"format": jsonLines})
		t.keep = func(record []byte) (bool, error) { return len(bytes.TrimSpace(record)) > 0, nil }
	} else if !o.has("format") {
		o = o.with(options{"format": "'auto'"})
	}
	t.form = textForm(scan, "read_json", o, scan.Fields)
	return err
}

func (v *survey) describeJSON() error {
	rows, err := v.beginText("maximum_object_size", maxObject)
	if err != nil {
		return err
	}
	v.scan.MaxRecord = max(v.scan.MaxRecord, maxObject)
	v.scan.Options = v.options.only("dateformat", "timestampformat", "ignore_errors", "maximum_object_size", "records")
	switch format := v.choice("format", "auto", "array", "unstructured", "newline_delimited", "nd"); format {
	case "array", "unstructured":
		v.scan.Options["format"] = duck.Literal(format)
	case "newline_delimited", "nd":
		v.scan.Options["format"] = jsonLines
	}
	if len(v.declared) > 0 {
		rows = glance
	} else if !v.flag("auto_detect", true) {
		return invalid("auto_detect=false needs the option columns")
	}
	var samples []sample
	var pieces []piece
	most := v.sampleFiles("maximum_sample_files", 32)
	for _, file := range v.Files {
		if len(samples) == most {
			break
		}
		m, p, err := v.sampleJSON(file, rows)
		if err != nil {
			return inFile(file.Path, err)
		} else if m.size > 0 {
			samples, pieces = append(samples, m), append(pieces, p)
		}
	}
	columns := v.declared
	if len(columns) == 0 && len(samples) == 0 {
		columns = []duck.Column{{Name: "json", Type: "JSON"}}
	} else if len(columns) == 0 {
		columns, err = v.detectJSON(samples)
	}
	if e, ok := errors.AsType[*duck.Error](err); ok {
		if i := slices.IndexFunc(pieces, func(p piece) bool { return strings.Contains(e.Message, p.local) }); i >= 0 {
			return pieces[i].explain(v.ctx, e)
		}
	}
	if err != nil {
		return inFile(v.root, relabel(err))
	}
	v.endText(columns, samples, false)
	return nil
}

func (v *survey) sampleJSON(file File, rows int64) (sample, piece, error) {
	f, err := v.open(v.ctx, file)
	if err != nil {
		return sample{}, piece{}, err
	}
	t, err := openText(v.ctx, v.scan, f)
	if err != nil {
		return sample{}, piece{}, err
	}
	defer t.scanner.Close()
	m, err := v.take(f, t.scanner, func(w io.Writer) (int64, bool, error) {
		if t.keep != nil {
			return t.copyRows(w, math.MaxInt64, rows, math.MaxInt64)
		}
		n, err := t.scanner.CopyValues(w, rows)
		return n, n == rows, err
	})
	m.whole = t.whole
	return m, piece{file: f, local: m.local, line: t.locator(v.scan, f, 0)}, err
}

// detectJSON returns the columns that DuckDB finds. It does not tell how it reads them, so
// where that is in doubt, this looks for the options that give the same rows.
func (v *survey) detectJSON(samples []sample) ([]duck.Column, error) {
	paths, _ := locals(samples)
	fixed := options(v.scan.Options)
	auto := call("read_json", paths, fixed.with(v.options.only("convert_strings_to_integers", "field_appearance_threshold",
		"map_inference_threshold", "maximum_depth", "maximum_sample_files", "sample_size", "union_by_name")))
	columns, err := v.session.Describe(v.ctx, "FROM "+auto)
	if err != nil {
		return nil, err
	}
	candidates := []options{{}}
	var doubtful []string
	doubt := func(option string, inDoubt func(duck.Column) bool, values []string) {
		if fixed.has(option) && option != "records" || !slices.ContainsFunc(columns, inDoubt) {
			return
		}
		for _, c := range columns {
			if inDoubt(c) {
				doubtful = append(doubtful, duck.Name(c.Name))
			}
		}
		before := candidates
		for _, value := range values {
			for _, o := range before {
				candidates = append(candidates, o.with(options{option: duck.Literal(value)}))
			}
		}
	}
	if !fixed.has("records") || strings.Contains(fixed["records"], "auto") {
		fixed["records"] = "'true'"
		doubt("records", func(c duck.Column) bool { return len(columns) == 1 && c.Name == "json" }, []string{"false"})
	}
	doubt("dateformat", func(c duck.Column) bool { return strings.Contains(c.Type, "DATE") }, jsonDates)
	doubt("timestampformat", func(c duck.Column) bool { return strings.Contains(c.Type, "TIMESTAMP") }, jsonTimestamps)
	isRenamed := func(c duck.Column) bool {
		m := numbered.FindStringSubmatch(c.Name)
		return m != nil && slices.ContainsFunc(columns, func(d duck.Column) bool { return fold(d.Name) == fold(m[1]) })
	}
	if doubt("", isRenamed, nil); len(doubtful) == 0 {
		return columns, nil
	}
	digest := func(from string) (string, error) {
		rows, err := v.session.Query(v.ctx, "SELECT sum(hash("+strings.Join(doubtful, ", ")+"))::VARCHAR FROM "+from)
		return fmt.Sprint(rows), err
	}
	want, err := digest(auto)
	if err != nil {
		return nil, err
	}
	for _, o := range candidates {
		if got, err := digest(call("read_json", paths, options{"format": "'auto'", "columns": columnsOption(fields(columns))}.with(fixed).with(o))); err == nil && got == want {
			v.scan.Options = fixed.with(o)
			return columns, nil
		} else if v.ctx.Err() != nil {
			return nil, err
		}
	}
	if renamed := slices.IndexFunc(columns, isRenamed); renamed >= 0 {
		return nil, invalid("the column %q stands for a key that differs from another only in case; choose keys with columns", columns[renamed].Name)
	}
	return nil, invalid("its dates or timestamps are written in more than one way; give dateformat and timestampformat, or read them as VARCHAR with columns")
}
