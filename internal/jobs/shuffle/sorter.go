package shuffle

import (
	"bufio"
	"bytes"
	"io"
	"io/fs"
	"os"

	"github.com/fallow/fallow/internal/fault"
)

// A Sorter turns the lines written to it into a shuffle file. It is not safe
// for concurrent use. Once it has refused or lost a line, every Write and
// WriteTo returns that error.
type Sorter struct {
	partitions int
	memory     int64
	buffer     *buffer
	partial    []byte   // a line whose newline has not come yet
	runs       []string // spills, each a shuffle file itself
	scratch    scratchDir
	err        error
}

// NewSorter returns a Sorter for 1 to 65,536 partitions. It takes memory as it
// needs it, up to about the given number of bytes, and then spills to files in
// the folder scratch, which must exist. A line is always held whole, whatever
// the limit. The caller must Close the Sorter.
func NewSorter(partitions int, memory int64, scratch string) *Sorter {
	s := &Sorter{
		partitions: partitions,
		memory:     memory,
		buffer:     newBuffer(partitions, memory),
		scratch:    scratchDir{parent: scratch},
	}
	if partitions < 1 || partitions > maxPartitions {
		s.err = fault.Newf(fs.ErrInvalid, "a shuffle has 1 to %d partitions, not %d", maxPartitions, partitions)
	}
	return s
}

// Write adds the lines in p, which may begin and end in the middle of one.
func (s *Sorter) Write(p []byte) (int, error) {
	done := 0
	for s.err == nil && done < len(p) {
		piece := p[done:]
		end := bytes.IndexByte(piece, '\n')
		switch {
		case end < 0 && len(s.partial)+len(piece) > MaxLine, len(s.partial)+end > MaxLine:
			s.err = errLongLine
			return done, s.err
		case end < 0:
			s.partial = append(s.partial, piece...)
			return len(p), nil
		}
		line := piece[:end+1]
		if len(s.partial) > 0 {
			line = append(s.partial, line...)
			s.partial = nil
		}
		for s.err == nil && !s.buffer.add(line) {
			s.err = s.spill()
		}
		if s.err == nil {
			done += end + 1
		}
	}
	return done, s.err
}

// WriteTo writes the shuffle file to w, supplying the last line's newline if it
// is missing. If w fails, WriteTo may be called again with another writer.
func (s *Sorter) WriteTo(w io.Writer) (int64, error) {
	counted := &countingWriter{w: w}
	err := writeFile(counted, s.partitions, s.fill)
	return counted.n, err
}

// WriteLines writes the sorted lines alone. The Sorter must have one partition.
func (s *Sorter) WriteLines(w io.Writer) error {
	f := &fileWriter{w: bufio.NewWriterSize(w, ioBuffer), lengths: make([]int64, 1)}
	if err := s.fill(f); err != nil {
		return err
	}
	return f.w.Flush()
}

// fill gives f all the lines, in order.
func (s *Sorter) fill(f *fileWriter) error {
	if s.err == nil {
		s.err = s.finish()
	}
	switch {
	case s.err != nil:
		return s.err
	case len(s.runs) > 0:
		return s.mergeRuns(f, s.runs)
	}
	return s.buffer.writeTo(f)
}

// Close frees the Sorter's memory and removes its spills.
func (s *Sorter) Close() error {
	s.buffer, s.partial, s.err = nil, nil, fs.ErrClosed
	return s.scratch.remove()
}

// finish leaves the lines either all in the buffer, or all in as many runs as
// one merge can take.
func (s *Sorter) finish() (err error) {
	if len(s.partial) > 0 {
		if _, err := s.Write([]byte{'\n'}); err != nil {
			return err
		}
	}
	if len(s.runs) == 0 {
		return nil
	}
	if len(s.buffer.records) > 0 {
		if err := s.spill(); err != nil {
			return err
		}
	}
	s.buffer = newBuffer(s.partitions, s.memory) // the merge needs the memory now
	s.runs, err = reduce(s.runs, func(runs []string) (string, error) {
		merged, err := s.createRun(func(f *fileWriter) error { return s.mergeRuns(f, runs) })
		for _, run := range runs {
			_ = os.Remove(run) // only to free the space early; Close reports what remains
		}
		return merged, err
	})
	return err
}

func (s *Sorter) spill() error {
	run, err := s.createRun(s.buffer.writeTo)
	if err != nil {
		return err
	}
	s.runs = append(s.runs, run)
	s.buffer.reset()
	return nil
}

func (s *Sorter) createRun(fill func(*fileWriter) error) (string, error) {
	return s.scratch.create(func(w io.Writer) error { return writeFile(w, s.partitions, fill) })
}

// mergeRuns merges runs into w, one partition after another.
func (s *Sorter) mergeRuns(w *fileWriter, runs []string) error {
	files, bounds := make([]*os.File, len(runs)), make([][]int64, len(runs))
	for i, run := range runs {
		f, err := os.Open(run)
		if err != nil {
			return err
		}
		defer f.Close() //nolint:errcheck // only read
		info, err := f.Stat()
		if err != nil {
			return err
		}
		files[i] = f
		if bounds[i], err = readIndex(f, info.Size()); err != nil {
			return err
		}
	}
	m := newMerger(len(runs), int(max(4<<10, min(s.memory/2/int64(len(runs)), maxReadAhead))))
	var sections []io.Reader
	for p := range s.partitions {
		sections = sections[:0]
		for i, b := range bounds {
			if b[p] < b[p+1] {
				sections = append(sections, io.NewSectionReader(files[i], b[p], b[p+1]-b[p]))
			}
		}
		w.partition = p
		if err := m.merge(w, sections); err != nil {
			return err
		}
	}
	return nil
}

type countingWriter struct {
	w io.Writer
	n int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.n += int64(n)
	return n, err
}
