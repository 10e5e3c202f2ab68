// Package historyfile reads tenants' past CPU use and reimages from the files
// that monitoring systems and spreadsheets export.
//
// A file is a table with a header row, or the JSON answer to a Prometheus range
// query; either may be gzipped. A table of CPU use has the columns time, tenant
// and cpu. A table of reimages has time, tenant, and a node column or an event
// column that says "reimage". Where a file could mean two things, Read fails
// with the line and the flag that settles it.
package historyfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/fallow/fallow/internal/tenancy"
)

// A File is the history that one file holds.
type File struct {
	// Series is sorted by tenant. Values for one tenant and second are
	// averaged, so that rows for each of its servers give its average server.
	// A tenant whose values are all missing has a series without samples.
	Series []tenancy.Series
	// Reimages is sorted by time, tenant and node, and has no duplicates.
	Reimages []tenancy.Reimage
}

// Options settle what a file leaves open. Each is the value of one flag, which
// errors refer to by name. The zero value reads every unambiguous file.
type Options struct {
	// Unit (--unit) is "fraction", "percent", or the value that stands for a
	// fully busy server, such as "8" for cores.
	Unit string
	// Tenant (--tenant) is the tenant of rows that name none. For a file of
	// CPU use without a tenant column, it defaults to the file's name.
	Tenant string
	// TimeFormat (--time-format) is the order of a numeric date: "dmy", "mdy"
	// or "ymd"; or the meaning of a number: "unix", "unix-ms", "unix-us",
	// "unix-ns" or "excel".
	TimeFormat string
	// Timezone (--timezone) is the IANA zone of times that state none. It
	// defaults to UTC.
	Timezone string
	// Encoding (--encoding) is the code page, such as "windows-1252", of a
	// file that is neither UTF-8 nor UTF-16.
	Encoding string
	// TimeColumn (--time-column), TenantColumn (--tenant-column) and CPUColumn
	// (--cpu-column) choose a column by its heading or its number, from 1.
	// TenantColumn also chooses a Prometheus label.
	TimeColumn, TenantColumn, CPUColumn string
}

// Read reads the history in r, which is called name. An error in the file has
// the form "name:line: cause". A file without any history is an error too.
func Read(r io.Reader, name string, opts Options) (*File, error) {
	c, err := newCollector(opts)
	if err != nil {
		return nil, err
	}
	f, err := read(r, stem(name), opts, c)
	if at, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("%s:%d: %w", name, at.line, at.cause)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return f, nil
}

// headSize is how much of a file is searched for its format and header.
const headSize = 64 << 10

var jsonStart = regexp.MustCompile(`^\s*(\{|\[\s*[{\]])`)

func read(r io.Reader, stem string, opts Options, c *collector) (*File, error) {
	text, err := decode(r, opts.Encoding)
	if err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(text, headSize)
	head, err := peek(in)
	if err != nil {
		return nil, err
	}
	if jsonStart.Match(head) {
		err = readPrometheus(in, stem, opts, c)
	} else {
		err = readTable(in, stem, opts, c)
	}
	if err != nil {
		return nil, err
	}
	return c.finish()
}

// stem returns a file's name without its folder and extensions.
func stem(name string) string {
	base := filepath.Base(name)
	for _, ext := range []string{".gz", ".csv", ".tsv", ".txt", ".json"} {
		if strings.EqualFold(filepath.Ext(base), ext) {
			base = base[:len(base)-len(ext)]
		}
	}
	if name == "" || base == "-" || base == "" {
		return "stdin"
	}
	return base
}

// A lineError is a fault at one line of the file.
type lineError struct {
	line  int
	cause error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.cause) }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Errorf(format, args...)}
}
