package source

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

const maxLine = 2_000_000 // as in DuckDB

var (
	// rowOptions say how to read a row's values. They hold for samples and tasks alike.
	rowOptions = []string{
		"allow_quoted_nulls", "dateformat", "decimal_separator", "ignore_errors", "max_line_size", "null_padding", "nullstr",
		"strict_mode", "thousands", "timestampformat",
	}
	dialectOptions = []string{"comment", "delim", "escape", "quote"}
	schemaOptions  = []string{"all_varchar", "auto_type_candidates", "header", "names", "normalize_names", "sample_size", "types"}
)

func (v *survey) describeCSV() error {
	rows, err := v.beginText("max_line_size", maxLine)
	if err != nil {
		return err
	}
	if v.scan.Declared && !v.options.has("delim") {
		if hive, err := v.isHiveText(); err != nil {
			return err
		} else if hive {
			v.options = hiveDialect.with(v.options)
		}
	}
	d := &record.Scan_Dialect{
		Delimiter: strings.ReplaceAll(v.text("delim", ","), `\t`, "\t"), Quote: v.text("quote", `"`), Comment: v.text("comment", ""),
		Header: v.flag("header", false), Skip: v.number("skip", 0), Lax: !v.flag("strict_mode", true), IgnoreErrors: v.flag("ignore_errors", false),
		BlankRows: v.choice("blank_rows", "keep", "skip"),
	}
	d.Escape, v.scan.Dialect = v.text("escape", d.Quote), d
	if d.BlankRows == "" && len(v.declared) > 0 {
		d.BlankRows = "keep"
	}
	detect := v.flag("auto_detect", true)
	switch {
	case v.err != nil:
		return v.err
	case d.Skip < 0:
		return invalid("the option skip cannot be negative")
	case !detect && len(v.declared) == 0:
		return invalid("auto_detect=false needs the option columns")
	}
	rows += sampleSlack
	if detect = detect && (!v.scan.Declared || !v.options.has("delim") || !v.options.has("header")); !detect {
		rows = glance
	}

	var sheets []*sheet
	var samples []sample
	most, unseen := v.sampleFiles("files_to_sniff", 10), false
	for _, file := range v.Files {
		if unseen = len(sheets) >= most && slices.ContainsFunc(sheets, (*sheet).hasRows); unseen {
			break
		}
		h, err := v.newSheet(file, rows)
		if err == nil && detect && h.size > 0 {
			err = h.examine(!slices.ContainsFunc(sheets, (*sheet).hasRows))
		}
		if err != nil {
			return inFile(file.Path, err)
		} else if h.size > 0 {
			sheets, samples = append(sheets, h), append(samples, h.sample)
		}
	}
	columns := v.declared
	if detect && len(sheets) > 0 {
		if columns, err = v.merge(sheets, unseen); err != nil {
			return err
		}
	} else if len(columns) == 0 {
		columns = []duck.Column{{Name: "column0", Type: "VARCHAR"}}
	}

	o := v.options.only(rowOptions...).with(v.options.only("force_not_null", "parallel")).with(options{
		"auto_detect": "false", "header": "true", "new_line": `'\n'`,
		"quote": duck.Literal(d.Quote), "escape": duck.Literal(d.Escape), "comment": duck.Literal(d.Comment),
	})
	if v.union && len(d.Headings) == 0 {
		o["null_padding"] = "true" // files without headers differ in how many columns they have
	}
	if d.Quote != "" && (o["null_padding"] == "true" || v.flag("null_padding", false)) || loose(d) {
		o["parallel"] = "false" // or DuckDB refuses quoted newlines
	}
	v.scan.Options = o
	v.endText(columns, samples, loose(d))
	return v.checkCSV()
}

// checkCSV has DuckDB judge the options that tasks will give it.
func (v *survey) checkCSV() error {
	empty, err := v.emptyFile()
	if err != nil {
		return err
	}
	o := options(v.scan.Options).with(options{"delim": duck.Literal(v.scan.Dialect.Delimiter), "columns": columnsOption(v.scan.Fields)})
	return inFile(v.root, relabel(v.session.Bind("FROM "+call("read_csv", []string{empty}, o))))
}

// merge settles one dialect for all files, and returns their columns.
func (v *survey) merge(sheets []*sheet, unseen bool) ([]duck.Column, error) {
	d := v.scan.Dialect
	first := sheets[max(slices.IndexFunc(sheets, (*sheet).hasRows), 0)]
	d.Delimiter, d.Header, d.Titles = first.delimiter, first.header, first.titles
	d.Quote, d.Escape = "", ""
	var samples []sample
	keys, found := map[string]string{}, options{}
	for _, h := range sheets {
		d.Quote, d.Escape, d.Comment = cmp.Or(d.Quote, h.quote), cmp.Or(d.Escape, h.escape), cmp.Or(d.Comment, h.comment)
		for name, format := range h.formats {
			if !v.options.has(name) {
				found[name] = cmp.Or(found[name], duck.Literal(format))
			}
		}
		if h.header && !d.Header && h.typed() {
			return nil, invalid("%s has a header, and %s has none; make them alike", h.file.Path, first.file.Path)
		} else if !h.header && d.Header && !v.options.has("header") {
			return nil, invalid("%s seems to have a header, and %s none; set header=false if neither has", first.file.Path, h.file.Path)
		}
		for i, heading := range h.headings {
			if i < len(h.columns) {
				keys[fold(h.columns[i].Name)] = cmp.Or(keys[fold(h.columns[i].Name)], heading)
			}
		}
		if h == first || h.hasRows() || v.union {
			samples = append(samples, h.sample)
		}
	}
	if unseen && !v.options.has("quote") {
		d.Quote = cmp.Or(d.Quote, `"`) // which DuckDB would find in the files that have it
	}
	if !v.options.has("escape") {
		d.Escape = cmp.Or(d.Escape, d.Quote)
	}

	columns := first.columns
	switch {
	case len(v.declared) > 0:
		columns = v.declared
	case len(sheets) > 1:
		paths, labels := locals(samples)
		o := first.options().with(v.options.only("types", "union_by_name")).with(options{"header": strconv.FormatBool(d.Header), "skip": "0", "files_to_sniff": "-1"})
		if !slices.ContainsFunc(sheets, func(h *sheet) bool { return h.delimiter != d.Delimiter }) {
			o["delim"] = duck.Literal(d.Delimiter)
		} else if !v.options.has("delim") {
			delete(o, "delim")
		}
		// DuckDB would otherwise give a column the types of those in its position.
		shuffled := d.Header && !v.union && !v.options.has("names") && slices.ContainsFunc(sheets, func(h *sheet) bool { return !slices.Equal(h.headings, first.headings) })
		if shuffled {
			o["union_by_name"] = "true"
		}
		var err error
		if columns, err = v.session.Describe(v.ctx, "FROM "+call("read_csv", paths, o)); err != nil {
			return nil, inFile(v.root, relabel(err, labels...))
		} else if shuffled {
			columns = columns[:min(len(columns), len(first.columns))]
		}
	case v.union && v.options.has("types"):
		if err := first.sniff(first.options().with(v.options.only("types"))); err != nil {
			return nil, inFile(first.file.Path, err)
		}
		columns = first.columns
	}
	if d.Header && len(v.declared) == 0 && !v.options.has("names") {
		for _, c := range columns {
			d.Headings = append(d.Headings, cmp.Or(keys[fold(c.Name)], c.Name))
		}
		d.AnyDelimiter = !v.options.has("delim")
	}
	for _, h := range sheets {
		if len(d.Headings) == 0 && h.delimiter != d.Delimiter && h.announced == "" && len(h.columns) > 1 {
			return nil, invalid("%s has the delimiter %q, and %s has %q; read them apart, or set delim", first.file.Path, d.Delimiter, h.file.Path, h.delimiter)
		}
		d.Titles = max(d.Titles, h.titles)
	}
	v.options = v.options.with(found)
	return columns, nil
}
