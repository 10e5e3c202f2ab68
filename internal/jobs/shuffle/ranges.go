package shuffle

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
)

// A ranged file serves a total order, whose ranges of keys are not known until every
// producer has finished. It is a shuffle file of two partitions: all of the lines,
// and marks to find a key by. A mark is a line of an offset, a tab and the key there.

const (
	maxMarks = 1024
	// maxMarkKey is how much of a key a mark, a sample or a bound has.
	maxMarkKey = 256
)

type mark struct {
	offset int64
	key    []byte
}

// A marker marks the first line in each stride of a file, and widens the stride as
// the file grows.
type marker struct {
	stride int64
	marks  []mark
}

func (m *marker) see(offset int64, lines []byte) {
	if n := len(m.marks); n > 0 && offset < (m.marks[n-1].offset/m.stride+1)*m.stride {
		return
	}
	key := lines[:min(len(lines), maxMarkKey)]
	if i := bytes.IndexAny(key, "\t\n"); i >= 0 {
		key = key[:i]
	}
	for m.marks = append(m.marks, mark{offset, bytes.Clone(key)}); len(m.marks) > maxMarks; {
		m.stride *= 2
		m.marks = slices.CompactFunc(m.marks, func(a, b mark) bool { return a.offset/m.stride == b.offset/m.stride })
	}
}

// sample returns the keys at n evenly spaced offsets of size bytes. They start at
// random, or producers of like data would all report the same few quantiles.
func (m *marker) sample(n int, size int64) (keys [][]byte) {
	phase, i := rand.Float64(), 0
	for k := range min(n, len(m.marks)) {
		offset := int64((float64(k) + phase) / float64(min(n, len(m.marks))) * float64(size))
		for i+1 < len(m.marks) && m.marks[i+1].offset <= offset {
			i++
		}
		keys = append(keys, m.marks[i].key)
	}
	return keys
}

// WriteRanged is WriteTo for a ranged file, and also returns a sample of up to so
// many of its keys. The Sorter must have one partition.
func (s *Sorter) WriteRanged(w io.Writer, samples int) (keys [][]byte, err error) {
	err = writeFile(w, 2, func(f *fileWriter) error {
		m := &marker{stride: 1}
		f.marker = m
		if err := s.fill(f); err != nil {
			return err
		}
		keys, f.marker, f.partition = m.sample(samples, f.lengths[0]), nil, 1
		for _, k := range m.marks {
			if _, err := fmt.Fprintf(f, "%d\t%s\n", k.offset, k.key); err != nil {
				return err
			}
		}
		return nil
	})
	return keys, err
}

// A Sample is some of the keys in so many bytes.
type Sample struct {
	Keys  [][]byte
	Bytes int64
}

// Bounds returns the n-1 keys that cut the sampled data into n like ranges. Each
// starts a range.
func Bounds(samples []Sample, n int) [][]byte {
	type point struct {
		key   []byte
		bytes float64
	}
	var points []point
	var total, passed float64
	for _, s := range samples {
		for _, key := range s.Keys {
			points = append(points, point{key, float64(s.Bytes) / float64(len(s.Keys))})
			total += points[len(points)-1].bytes
		}
	}
	slices.SortFunc(points, func(a, b point) int { return bytes.Compare(a.key, b.key) })
	bounds := make([][]byte, n-1)
	for i := 0; i < len(bounds) && len(points) > 0; i++ {
		// A key that is more than a range's share gets a range to itself, not an empty one before it.
		start, target := points[0].key, total*float64(i+1)/float64(n)
		for len(points) > 1 && (passed+points[0].bytes/2 < target || bytes.Equal(points[0].key, start)) {
			passed, points = passed+points[0].bytes, points[1:]
		}
		bounds[i] = points[0].key
	}
	return bounds
}

// A Range is the keys from Low up to High, which are among the Bounds.
type Range struct {
	Low, High []byte
	Last      bool // there is no High
}

// Section locates the range's lines in a ranged file of the given size.
func (r Range) Section(f io.ReaderAt, size int64) (offset, length int64, err error) {
	bounds, err := readIndex(f, size)
	switch {
	case err != nil:
		return 0, 0, err
	case len(bounds) != 3:
		return 0, 0, damaged("it has no marks")
	case len(r.Low) == 0 && r.Last:
		return 0, bounds[1], nil
	}
	marks, err := readMarks(io.NewSectionReader(f, bounds[1], bounds[2]-bounds[1]), bounds[1])
	if err != nil {
		return 0, 0, err
	}
	lines, end := io.NewSectionReader(f, 0, bounds[1]), bounds[1]
	if offset, err = seek(lines, marks, r.Low); err == nil && !r.Last {
		end, err = seek(lines, marks, r.High)
	}
	if err == nil && end < offset {
		err = damaged("its lines are out of order")
	}
	return offset, end - offset, err
}

// readMarks reads the marks of size bytes of lines.
func readMarks(r *io.SectionReader, size int64) (marks []mark, err error) {
	if r.Size() > maxMarks*(maxMarkKey+32) {
		return nil, damaged("it has too many marks")
	}
	text := make([]byte, r.Size())
	if _, err := io.ReadFull(r, text); err != nil {
		return nil, err
	}
	for line := range bytes.Lines(text) {
		number, key, _ := bytes.Cut(line[:len(line)-1], []byte("\t"))
		offset, err := strconv.ParseInt(string(number), 10, 64)
		if err != nil {
			return nil, damaged("a mark has no offset")
		}
		if n := len(marks); offset < 0 || offset > size || n > 0 && (offset < marks[n-1].offset || bytes.Compare(key, marks[n-1].key) < 0) {
			return nil, damaged("a mark is out of order")
		}
		marks = append(marks, mark{offset, key})
	}
	return marks, nil
}

// seek returns where the first line starts whose key is not below bound. A bound is
// no longer than a mark, so what a mark lacks of its key decides nothing.
func seek(lines *io.SectionReader, marks []mark, bound []byte) (int64, error) {
	i, _ := slices.BinarySearchFunc(marks, bound, func(m mark, bound []byte) int { return bytes.Compare(m.key, bound) })
	if i == 0 {
		return 0, nil
	}
	offset, end := marks[i-1].offset, lines.Size()
	if i < len(marks) {
		end = marks[i].offset
	}
	c := newCursor(io.NewSectionReader(lines, offset, end-offset), make([]byte, min(end-offset, ioBuffer)))
	for c.next() {
		if key, _ := cut(c.line); bytes.Compare(key, bound) >= 0 {
			return offset, nil
		}
		offset += int64(len(c.scanner.Bytes()))
	}
	return offset, c.err()
}
