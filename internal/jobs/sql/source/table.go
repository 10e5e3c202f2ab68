package source

import (
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// A Table is what some files hold together. It is never changed.
type Table struct {
	Columns []Column
	Rows    float64 // an estimate, for all files
	Files   []File  // those that can have rows

	scan    *record.Scan          // without outputs or bounds
	origins []*record.Scan_Output // by column
	whole   func(File) bool       // nil if any file can be divided
}

// A Column is one of a table's. Its numbers are estimates.
type Column struct {
	Name, Type string
	Partition  bool    // constant within a file, and known from its path
	Bytes      float64 // to fetch for it, over all files
	Width      float64 // mean bytes of a value in DuckDB's memory
	Distinct   float64 // 0 if unknown
	Min, Max   float64 // in Ordinal's terms, if Ranged
	Ranged     bool
}

// A Bound says that rows are not wanted if a column is NULL, below Low or above High.
// Those are DuckDB's text of constants of the column's type, or a BLOB's raw bytes.
// A scan may still yield such rows.
type Bound struct {
	Column    int
	Low, High *string
}

// Columnar reports whether a scan fetches only the columns that it wants.
func (t *Table) Columnar() bool { return t.scan.Format == formatParquet }

// Divisible reports whether a file is worth dividing. If it is not, all of its rows
// belong to the range at offset 0. That may also turn out so for a file that Describe
// has not looked at.
func (t *Table) Divisible(f File) bool { return t.whole == nil || !t.whole(f) }

// PartitionValue returns the SQL of a Partition column's value in a file.
func (t *Table) PartitionValue(f File, column int) string {
	return constant(t.origins[column], f.Path)
}

// Scan returns the scan of some columns under new names. Without any, it yields one
// column of no meaning.
func (t *Table) Scan(columns []int, names []string, bounds []Bound) *record.Scan {
	scan := proto.CloneOf(t.scan)
	for i, column := range columns {
		output := proto.CloneOf(t.origins[column])
		output.Name = names[i]
		scan.Outputs = append(scan.Outputs, output)
	}
	raw := func(s *string) []byte {
		if s == nil {
			return nil
		}
		return append([]byte{}, *s...)
	}
	for _, b := range bounds {
		if origin := t.origins[b.Column]; t.Columnar() && stored(origin) {
			scan.Bounds = append(scan.Bounds, &record.Scan_Bound{Column: &record.Column{Name: origin.GetStored(), Type: origin.Type}, Low: raw(b.Low), High: raw(b.High)})
		}
	}
	return scan
}

func stored(o *record.Scan_Output) bool {
	_, ok := o.Origin.(*record.Scan_Output_Stored)
	return ok
}

// addStored adds a column that the files have under the name key.
func (t *Table) addStored(name, typ, key string) *Column {
	t.Columns = append(t.Columns, Column{Name: name, Type: typ})
	t.origins = append(t.origins, &record.Scan_Output{Type: typ, Origin: &record.Scan_Output_Stored{Stored: key}})
	return &t.Columns[len(t.Columns)-1]
}

func (t *Table) bytes() (total float64) {
	for _, f := range t.Files {
		total += float64(f.Size)
	}
	return total
}

// width returns the bytes that a value takes in memory. If that varies, it has so many in a file.
func width(typ string, length float64) float64 {
	const header, inline = 16, 12
	name, _, _ := strings.Cut(typ, "(")
	if strings.HasSuffix(typ, "]") {
		return header + length
	}
	switch name {
	case "BOOLEAN", "TINYINT", "UTINYINT", "ENUM":
		return 1
	case "SMALLINT", "USMALLINT":
		return 2
	case "INTEGER", "UINTEGER", "FLOAT", "DATE":
		return 4
	case "BIGINT", "UBIGINT", "DOUBLE":
		return 8
	case "HUGEINT", "UHUGEINT", "UUID", "INTERVAL":
		return 16
	case "DECIMAL":
		if precision, _, _ := strings.Cut(typ[len(name):], ","); len(precision) == 3 && precision > "(18" {
			return 16
		}
		return 8
	}
	if strings.HasPrefix(name, "TIME") {
		return 8
	} else if length <= inline {
		return header
	}
	return header + length
}
