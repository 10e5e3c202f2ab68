package runner

import (
	"bytes"
	"context"
	"fmt"
	"io"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/wire"
)

const (
	readSize  = 1 << 20
	probeSize = 16 << 10 // read at a time to find a line's end
)

// An input is a task's standard input: always whole lines, each with its newline.
type input struct {
	files   *client.Client
	task    *wire.Task
	scratch string
	lines   lineReader
}

func (in *input) writeTo(ctx context.Context, w io.Writer) error {
	if len(in.task.Shuffled) > 0 {
		return in.merge(ctx, w)
	}
	for _, p := range in.task.Pieces {
		f, info, err := in.open(ctx, p.Path)
		if err != nil {
			return err
		}
		if info.ID() != p.File {
			return fmt.Errorf("input %s has been replaced since the job was submitted", p.Path)
		}
		if err := in.lines.copy(w, io.NewSectionReader(f, 0, p.FileSize), p.Offset, p.Offset+p.Length); err != nil {
			return err
		}
	}
	return in.writeFiles(ctx, w, in.task.Whole)
}

func (in *input) writeFiles(ctx context.Context, w io.Writer, paths []string) error {
	for _, path := range paths {
		f, info, err := in.open(ctx, path)
		if err != nil {
			return err
		}
		if err := in.lines.copy(w, io.NewSectionReader(f, 0, info.Size()), 0, info.Size()); err != nil {
			return err
		}
	}
	return nil
}

// open returns a file that need not be closed: it holds nothing but memory.
func (in *input) open(ctx context.Context, path string) (*client.File, *client.FileInfo, error) {
	f, err := in.files.Open(ctx, path)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	return f, info.(*client.FileInfo), err
}

func (in *input) merge(ctx context.Context, w io.Writer) error {
	sources := make([]func() (io.ReadCloser, error), len(in.task.Shuffled))
	for i, path := range in.task.Shuffled {
		sources[i] = func() (io.ReadCloser, error) {
			f, info, err := in.open(ctx, path)
			if err != nil {
				return nil, err
			}
			offset, length, err := shuffle.Section(f, info.Size(), int(in.task.Index))
			return io.NopCloser(io.NewSectionReader(f, offset, length)), err
		}
	}
	return shuffle.Merge(w, sources, in.scratch)
}

// A lineReader reads ranges of files, reusing its buffer.
type lineReader struct {
	buf []byte
}

// copy writes the lines of f that start from offset start up to end. So ranges
// that tile a file yield each of its lines once.
func (r *lineReader) copy(w io.Writer, f *io.SectionReader, start, end int64) error {
	start, err := r.lineStart(f, start, end)
	if err != nil || start >= end {
		return err
	}
	if end, err = r.lineStart(f, end, f.Size()); err != nil {
		return err
	}
	for start < end {
		data, err := r.read(f, start, min(end-start, readSize))
		if err != nil {
			return err
		}
		if start += int64(len(data)); start == end && data[len(data)-1] != '\n' {
			data = append(data, '\n')
		}
		if _, err := w.Write(data); err != nil {
			return err
		}
	}
	return nil
}

// lineStart returns where the first line at or after offset starts, or limit if
// that is sooner.
func (r *lineReader) lineStart(f *io.SectionReader, offset, limit int64) (int64, error) {
	if offset == 0 || offset >= limit {
		return offset, nil
	}
	for at, probe := offset-1, int64(probeSize); at < limit; probe = min(2*probe, readSize) {
		data, err := r.read(f, at, min(probe, limit-at))
		if err != nil {
			return 0, err
		}
		if i := bytes.IndexByte(data, '\n'); i >= 0 {
			return at + int64(i) + 1, nil
		}
		at += int64(len(data))
	}
	return limit, nil
}

func (r *lineReader) read(f io.ReaderAt, offset, length int64) ([]byte, error) {
	if int64(cap(r.buf)) < length {
		r.buf = make([]byte, min(2*length, readSize))
	}
	n, err := f.ReadAt(r.buf[:length], offset)
	if int64(n) < length {
		return nil, err
	}
	return r.buf[:n], nil
}
