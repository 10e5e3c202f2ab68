package source

import (
	"context"
	"io"
	"slices"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/source/parquet"
)

func (r *Reader) addParquet(ctx context.Context, id uint64, f input.File, start, end int64) (int64, error) {
	footer, err := footers.Footer(id, f, f.Size)
	if err != nil {
		return 0, err
	}
	names := columnNames(footer)
	at := positions(names)
	var groups []int
	var rows int64
	for i, g := range footer.Groups {
		if g.Rows == 0 || g.Middle < start || g.Middle >= end {
			continue
		}
		if wanted, err := r.wanted(footer, at, i); err != nil {
			return 0, err
		} else if wanted {
			groups, rows = append(groups, i), rows+g.Rows
		}
	}
	if len(groups) == 0 {
		return 0, nil
	}

	form := &form{function: "read_parquet", options: r.scan.Options, values: make([]string, len(r.scan.Outputs))}
	var columns []int
	for i, o := range r.scan.Outputs {
		column, ok := at[fold(o.GetStored())]
		switch {
		case !stored(o):
			continue
		case !ok && !r.scan.Sparse:
			return 0, errMissing(o.GetStored())
		case !ok:
			form.values[i] = cast("NULL", o.Type)
			continue
		}
		value, typ := alias(names[column]), footer.Columns[column].Type
		if typ == "BLOB" && o.Type == "VARCHAR" && r.scan.Declared {
			value = "decode(" + value + ")" // Hive and Impala may leave strings unmarked, and CAST would escape them
		} else if typ != o.Type || typ == "BLOB" && form.options.has("binary_as_string") {
			value = cast(value, o.Type)
		}
		form.values[i], columns = value, append(columns, column)
	}
	if len(columns) == 0 {
		form.function = ""
		r.push(piece{form: form, file: f, rows: rows})
		return 0, nil
	}
	slices.Sort(columns)
	columns = slices.Compact(columns)
	for _, column := range columns {
		form.columns = append(form.columns, names[column])
	}
	form.schema = signature(footer, columns)
	local := r.local()
	size, err := footer.Excerpt(ctx, local, func(size int64) { r.Spares.offer(local, size) }, f, groups, columns)
	if err == nil {
		r.push(piece{form: form, file: f, local: local})
	}
	return size, err
}

// wanted reports whether a row group may have rows within all bounds.
func (r *Reader) wanted(f *parquet.Footer, at map[string]int, group int) (bool, error) {
	for _, b := range r.scan.Bounds {
		column, ok := at[fold(b.Column.Name)]
		if !ok && r.scan.Sparse {
			return false, nil
		} else if !ok {
			return false, errMissing(b.Column.Name)
		}
		var low, high *parquet.Value
		if typ := b.Column.Type; f.Columns[column].Type == typ { // a cast need not keep the order
			low, high = boundValue(typ, b.Low), boundValue(typ, b.High)
		}
		if ok, err := f.MayHold(group, column, low, high); !ok {
			return false, err
		}
	}
	return true, nil
}

// boundValue returns nil for a bound that is absent or not understood.
func boundValue(typ string, text []byte) *parquet.Value {
	if text == nil {
		return nil
	} else if typ == "VARCHAR" || typ == "BLOB" {
		return &parquet.Value{Bytes: text}
	} else if n := exactOrdinal(typ, string(text)); n != nil {
		return &parquet.Value{Number: n}
	}
	return nil
}

// ExcerptRange copies to the local file dst the row groups of a Parquet file in which a
// BLOB column may be from low to high, where nil is unbounded. If there are none, it
// writes nothing and returns false.
func ExcerptRange(ctx context.Context, dst string, src io.ReaderAt, size int64, column string, low, high []byte) (bool, error) {
	f, err := parquet.ReadFooter(src, size)
	if err != nil {
		return false, err
	}
	key, ok := positions(columnNames(f))[fold(column)]
	if !ok || f.Columns[key].Type != "BLOB" {
		return false, invalid("the file has no BLOB column %q", column)
	}
	var groups []int
	for i, g := range f.Groups {
		if g.Rows == 0 {
			continue
		}
		if ok, err := f.MayHold(i, key, boundValue("BLOB", low), boundValue("BLOB", high)); err != nil {
			return false, err
		} else if ok {
			groups = append(groups, i)
		}
	}
	if len(groups) == 0 {
		return false, nil
	}
	_, err = f.Excerpt(ctx, dst, nil, src, groups, every(len(f.Columns)))
	return err == nil, err
}
