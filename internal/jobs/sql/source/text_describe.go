package source

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"math"
	"regexp"
	"strings"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source/parquet"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

const (
	defaultSample = 20480 // rows, as in DuckDB
	// sampleSlack covers DuckDB's rounding up to whole vectors, and keeps a sample's cut
	// end out of its sight.
	sampleSlack = 2*2048 + 64
	// glance is the rows in a sample that is only for estimates.
	glance = 1000
	// maxSampled bounds the bytes of all of a table's samples.
	maxSampled = 1 << 30
	// usualRatio is what text is taken to have been compressed by.
	usualRatio = 4
)

var jsonStart = regexp.MustCompile(`^\s*(\[\s*)?\{\s*["}]`)

// recognise tells a file's format from how it begins.
func recognise(ctx context.Context, f input.File) (string, error) {
	s, err := text.File{File: f}.Open(ctx)
	if err != nil {
		return "", err
	}
	defer s.Close()
	line, _, _ := bytes.Cut(s.Head(), []byte("\n"))
	switch {
	case bytes.HasPrefix(line, []byte(parquet.Magic+"\x15")) || bytes.HasPrefix(line, []byte("PARE\x15")): // a page or a footer follows
		return formatParquet, nil
	case jsonStart.Match(s.Head()) || bytes.HasPrefix(line, []byte("[")) && json.Valid(line):
		return formatJSON, nil
	case bytes.HasPrefix(line, []byte("PAR")) && bytes.Contains(s.Head(), []byte{0}):
		return formatParquet, nil
	}
	return formatCSV, nil
}

// beginText reads the options that CSV and JSON share, and returns the rows that DuckDB samples.
func (v *survey) beginText(maxRecordOption string, maxRecord int64) (rows int64, err error) {
	switch v.scan.Compression = v.choice("compression", "auto", "auto_detect", "none", "uncompressed", "gzip", "zstd"); v.scan.Compression {
	case "auto", "auto_detect":
		v.scan.Compression = ""
	case "uncompressed":
		v.scan.Compression = text.Uncompressed
	}
	v.scan.Encoding, v.scan.MaxRecord = v.text("encoding", ""), min(v.number(maxRecordOption, maxRecord), maxSampled)
	if err := text.CheckEncoding(v.scan.Encoding); err != nil {
		return 0, err
	}
	if !v.scan.Declared && v.options.has("columns") {
		if v.declared, err = v.typesOf("columns"); err != nil {
			return 0, err
		}
	}
	if rows = v.number("sample_size", defaultSample); rows < 0 || rows > maxSampled {
		rows = maxSampled
	}
	return rows, v.err
}

// sampleFiles returns how many files an option lets be sampled.
func (v *survey) sampleFiles(option string, usual int64) int {
	n := v.number(option, usual)
	if len(v.declared) > 0 {
		return 1
	} else if n < 0 || v.union {
		return math.MaxInt
	}
	return int(max(n, 1))
}

// A sample is the start of a file, as a local one.
type sample struct {
	file  input.File
	local string
	size  int64 // of the local file
	rows  int64
	total float64 // rows in the whole file, estimated
	whole bool
}

// take writes a sample. write returns how many rows it has written, and whether more follow.
func (v *survey) take(f input.File, s *text.Scanner, write func(io.Writer) (int64, bool, error)) (sample, error) {
	m, more := sample{file: f, local: v.local(), whole: s.Whole()}, false
	var err error
	m.size, err = writeLocal(m.local, func(w io.Writer) (err error) {
		m.rows, more, err = write(&budget{w, &v.sampled})
		return err
	})
	if m.total = float64(m.rows); more {
		length := float64(f.Size)
		if s.Compressed {
			length *= usualRatio
		}
		m.total *= max(length/float64(s.Offset()), 1)
	}
	return m, err
}

type budget struct {
	io.Writer
	spent *int64
}

func (b *budget) Write(p []byte) (int, error) {
	if *b.spent += int64(len(p)); *b.spent > maxSampled {
		return 0, invalid("finding the columns would take a sample of over %d GiB; lower sample_size, or give columns or types", maxSampled>>30)
	}
	return b.Writer.Write(p)
}

// endText sets the table's columns, and what follows from its samples.
func (v *survey) endText(columns []duck.Column, samples []sample, alwaysWhole bool) {
	var sampled, rows, length float64
	known, others := map[string]bool{}, len(samples) > 0
	for _, m := range samples {
		v.Rows, sampled, rows, length = v.Rows+m.total, sampled+float64(m.file.Size), rows+float64(m.rows), length+float64(m.size)
		known[m.file.Path], others = m.whole, others && m.whole && !textSource(v.scan, m.file).Compressed()
	}
	if sampled > 0 {
		v.Rows *= v.bytes() / sampled
	}
	// Strings have what is left of a row when each other value has had its usual share.
	const usualValue = 7
	var texts float64
	for _, c := range columns {
		if width(c.Type, 100) > 100 {
			texts++
		}
	}
	share := max(length/max(rows, 1)-usualValue*(float64(len(columns))-texts), 0) / max(texts, 1)
	for _, c := range columns {
		column := v.addStored(c.Name, c.Type, c.Name)
		column.Bytes, column.Width = v.bytes()/float64(len(columns)), width(c.Type, share)
	}
	v.scan.Fields = fields(columns)
	scan := v.scan
	v.whole = func(f File) bool {
		whole, ok := known[f.Path]
		return alwaysWhole || whole || !ok && others || textSource(scan, input.File{Path: f.Path}).Compressed()
	}
}

func fields(columns []duck.Column) []*record.Column {
	all := make([]*record.Column, len(columns))
	for i, c := range columns {
		all[i] = &record.Column{Name: c.Name, Type: c.Type}
	}
	return all
}

func columnsOption(fields []*record.Column) string {
	all := make([]string, len(fields))
	for i, c := range fields {
		all[i] = duck.Literal(c.Name) + ": " + duck.Literal(c.Type)
	}
	return "{" + strings.Join(all, ", ") + "}"
}

// locals returns the samples' files, and pairs of them and the files that they stand for.
func locals(samples []sample) (paths, labels []string) {
	for _, m := range samples {
		paths, labels = append(paths, m.local), append(labels, m.local, m.file.Path)
	}
	return paths, labels
}
