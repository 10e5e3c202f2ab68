package source

import (
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/source/parquet"
)

// Estimates come from so many files, and so many row groups of each.
const sampleFooters, sampleGroups = 8, 64

var footers = parquet.Cache{Limit: 32 << 20}

// spread returns up to most of the indexes below n, evenly apart, with the first and the last.
func spread(n, most int) []int {
	picks := make([]int, min(n, most))
	for i := 1; i < len(picks); i++ {
		picks[i] = i * (n - 1) / (len(picks) - 1)
	}
	return picks
}

func every(n int) []int { return spread(n, n) }

func columnNames(f *parquet.Footer) []string {
	names := make([]string, len(f.Columns))
	for i, c := range f.Columns {
		names[i] = c.Name
	}
	return distinct(names)
}

func signature(f *parquet.Footer, columns []int) string {
	var b strings.Builder
	for _, i := range columns {
		b.WriteString(f.Columns[i].Signature())
	}
	return b.String()
}

func (v *survey) footer(file File) (*parquet.Footer, error) {
	f, err := v.open(v.ctx, file)
	if err != nil {
		return nil, err
	}
	footer, err := footers.Footer(file.ID, f, file.Size)
	return footer, inFile(file.Path, err)
}

func (v *survey) describeParquet() error {
	v.scan.Options = v.options.only(formatOptions[formatParquet]...)
	if err := v.parquetColumns(); err != nil {
		return err
	}
	tallies, empty := make([]tally, len(v.Columns)), map[File]bool{}
	var sampled float64
	for _, i := range spread(len(v.Files), sampleFooters) {
		file := v.Files[i]
		f, err := v.footer(file)
		if err != nil {
			return err
		}
		v.Rows, sampled, empty[file] = v.Rows+float64(f.Rows()), sampled+float64(file.Size), f.Rows() == 0
		at := positions(columnNames(f))
		for j := range v.Columns {
			if column, ok := at[fold(v.origins[j].GetStored())]; ok {
				if err := tallies[j].add(&v.Columns[j], f, column); err != nil {
					return inFile(file.Path, err)
				}
			}
		}
	}
	if sampled > 0 {
		v.Rows *= v.bytes() / sampled
	}
	for i := range tallies {
		tallies[i].estimate(&v.Columns[i], v.Rows)
	}
	v.Files = slices.DeleteFunc(v.Files, func(f File) bool { return empty[f] })
	return nil
}

// parquetColumns has DuckDB describe a file without rows for each schema that counts.
func (v *survey) parquetColumns() error {
	for _, c := range v.declared {
		v.addStored(c.Name, c.Type, c.Name)
	}
	if v.scan.Declared {
		return nil
	} else if len(v.Files) == 0 {
		return invalid("%s has only empty files, which are not Parquet", v.root)
	}
	files := v.Files
	if !v.union {
		files = files[:1]
	}
	var stubs, labels, keys []string
	seen := map[string]bool{}
	for _, file := range files {
		f, err := v.footer(file)
		if err != nil {
			return err
		}
		all := every(len(f.Columns))
		if schema := signature(f, all); !seen[schema] {
			stub := v.local()
			if _, err := f.Excerpt(v.ctx, stub, nil, nil, nil, all); err != nil {
				return err
			}
			if seen[schema] = true; keys == nil {
				keys = columnNames(f)
			}
			stubs, labels = append(stubs, stub), append(labels, stub, file.Path)
		}
	}
	columns, err := v.session.Describe(v.ctx, "FROM "+call("read_parquet", stubs, v.options.only("union_by_name").with(v.scan.Options)))
	if err != nil {
		return inFile(v.root, relabel(err, labels...))
	}
	for i, c := range columns {
		if i >= len(keys) {
			keys = append(keys, c.Name)
		}
		v.addStored(c.Name, c.Type, keys[i])
	}
	return nil
}

// A tally sums up the statistics of one column in some row groups.
type tally struct {
	rows, stored, length float64
	uncounted            bool    // some group does not say how many distinct values it has
	distinct, most       float64 // the sum of those counts, and the greatest
	spans                float64 // the sum of the groups' ranges
}

func (t *tally) add(c *Column, f *parquet.Footer, column int) error {
	for _, group := range spread(len(f.Groups), sampleGroups) {
		rows := float64(f.Groups[group].Rows)
		if rows == 0 {
			continue
		}
		s, err := f.Statistics(group, column)
		if err != nil {
			return err
		}
		length := float64(s.Encoded)
		if s.Text >= 0 {
			length = float64(s.Text)
		} else if s.Min != nil { // a dictionary hides how long strings are
			length = max(length, rows*float64(len(s.Min.Bytes)+len(s.Max.Bytes))/2)
		}
		t.rows, t.stored, t.length = t.rows+rows, t.stored+float64(s.Stored), t.length+length
		t.uncounted = t.uncounted || s.Distinct <= 0 && !s.AllNull
		t.distinct, t.most = t.distinct+float64(max(s.Distinct, 0)), max(t.most, float64(s.Distinct))
		if s.Min != nil && s.Min.Number != nil && f.Columns[column].Type == c.Type {
			low, _ := s.Min.Number.Float64()
			high, _ := s.Max.Number.Float64()
			c.include(low, high)
			t.spans += high - low
		}
	}
	return nil
}

func (t *tally) estimate(c *Column, rows float64) {
	if c.Width = width(c.Type, t.length/max(t.rows, 1)); t.rows == 0 {
		return
	}
	c.Bytes = t.stored * rows / t.rows
	discrete := c.Ranged && (c.Type == "DATE" || integerType.MatchString(c.Type))
	switch {
	case t.uncounted && discrete:
		c.Distinct = rows
	case t.uncounted:
	case t.distinct > t.rows/2 || c.Ranged && t.spans < 1.5*(c.Max-c.Min):
		// Groups share few values if theirs seldom repeat, or lie in different ranges.
		c.Distinct = t.distinct * rows / t.rows
	default:
		c.Distinct = t.most
	}
	if c.Distinct = min(c.Distinct, rows); discrete {
		c.Distinct = min(c.Distinct, c.Max-c.Min+1)
	}
}
