// Package source turns a table's files into rows for DuckDB. For the planner it finds
// their one schema and their sizes; for a task it fetches what is needed of any
// ranges of them, so that ranges which tile the files yield each row once.
package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
)

// The formats, as a Layout names them.
const (
	formatParquet = "parquet"
	formatCSV     = "csv"
	formatJSON    = "json"
)

// A File is one of a table's. ID and Size identify its content.
type File struct {
	Path string
	ID   uint64
	Size int64
}

// Open makes a file readable.
type Open func(context.Context, File) (input.File, error)

func invalid(format string, args ...any) error { return fault.Newf(fs.ErrInvalid, format, args...) }

// inFile names the file that an error, if there is one, is about.
func inFile(path string, err error) error {
	if err == nil {
		return nil
	}
	if at, ok := errors.AsType[*text.LineError](err); ok {
		return fmt.Errorf("%s:%d: %w", path, at.Line, at.Cause)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// fold returns a name as DuckDB compares it, which is without the case of ASCII letters.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'A' && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, name)
}

// distinct numbers the names that repeat, as DuckDB does.
func distinct(names []string) []string {
	unique, seen := make([]string, len(names)), map[string]int{}
	for i, name := range names {
		for seen[fold(name)] > 0 {
			seen[fold(name)]++
			name = fmt.Sprint(name, "_", seen[fold(name)]-1)
		}
		unique[i], seen[fold(name)] = name, 1
	}
	return unique
}

// positions returns where each name is, by its folded form.
func positions(names []string) map[string]int {
	at := make(map[string]int, len(names))
	for i, name := range names {
		at[fold(name)] = i
	}
	return at
}

func cast(value, typ string) string { return "CAST(" + value + " AS " + typ + ")" }

func errMissing(column string) error {
	return invalid("it has no column %q, which the table's first file has; union_by_name=true reads that as NULL", column)
}
