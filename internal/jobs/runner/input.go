package runner

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/wire"
)

// writeInput writes a task's standard input, but for what its feeder does.
func (s *shift) writeInput(ctx context.Context, w io.Writer) error {
	switch {
	case s.task.Stream != 0:
		return s.writeOrdered(ctx, w)
	case len(s.task.Shuffled) > 0 && s.task.Share.GetPartitions() > 1:
		return s.sort(ctx, w)
	case len(s.task.Shuffled) > 0:
		return s.merge(ctx, w)
	case len(s.task.Pieces) > 0:
		return s.writePieces(ctx, w, s.task.Pieces...)
	}
	return s.writeFiles(ctx, w, s.task.Whole)
}

func (s *shift) writeOrdered(ctx context.Context, w io.Writer) error {
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case encoded, more := <-s.pieces:
			if !more {
				return nil
			}
			p := new(wire.Piece)
			if err := proto.Unmarshal(encoded, p); err != nil {
				return err
			}
			if err := s.writePieces(ctx, w, p); err != nil {
				return err
			}
			s.report(report{Copied: true})
		}
	}
}

func (s *shift) writePieces(ctx context.Context, w io.Writer, pieces ...*wire.Piece) (err error) {
	var f input.File
	for _, p := range pieces {
		if p.Path != f.Path {
			if f, err = openPiece(ctx, s.files, p); err != nil {
				return err
			}
		}
		if err := s.reader.Copy(w, f, p.Offset, p.Offset+p.Length); err != nil {
			return err
		}
	}
	return nil
}

// writeFiles writes the lines that other tasks have stored.
func (s *shift) writeFiles(ctx context.Context, w io.Writer, paths []string) error {
	var lines input.Reader
	for _, path := range paths {
		f, err := s.openEdge(ctx, path)
		if err == nil {
			err = lines.Copy(w, f, 0, f.Size)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// section returns the task's share of a shuffled file.
func (s *shift) section(ctx context.Context, path string) (*io.SectionReader, error) {
	f, err := s.openEdge(ctx, path)
	if err != nil {
		return nil, err
	}
	var offset, length int64
	if share := s.task.Share; share.Partitions > 0 {
		offset, length, err = shuffle.Section(f, f.Size, int(share.First), int(share.Partitions))
	} else {
		offset, length, err = shuffle.Range{Low: share.Low, High: share.High, Last: share.High == nil}.Section(f, f.Size)
	}
	return io.NewSectionReader(f, offset, length), err
}

func (s *shift) merge(ctx context.Context, w io.Writer) error {
	sources := make([]func() (io.ReadCloser, error), len(s.task.Shuffled))
	for i, path := range s.task.Shuffled {
		sources[i] = func() (io.ReadCloser, error) {
			section, err := s.section(ctx, path)
			return unclosed{section}, err
		}
	}
	return shuffle.Merge(w, sources, s.sortMemory(), s.Private)
}

// unclosed is io.NopCloser, but keeps the section's Size.
type unclosed struct{ *io.SectionReader }

func (unclosed) Close() error { return nil }

// sort is merge for a task with several partitions. It has them because they are
// small, so one read of each file and a sort cost less than a read of each partition.
func (s *shift) sort(ctx context.Context, w io.Writer) error {
	const opening = 16
	sections := make([]*io.SectionReader, len(s.task.Shuffled))
	var openers errgroup.Group
	openers.SetLimit(opening)
	for i, path := range s.task.Shuffled {
		openers.Go(func() (err error) {
			sections[i], err = s.section(ctx, path)
			return err
		})
	}
	if err := openers.Wait(); err != nil {
		return err
	}
	var longest int64
	for _, section := range sections {
		longest = max(longest, section.Size())
	}
	sorter, buf := shuffle.NewSorter(1, s.sortMemory(), s.Private), make([]byte, min(longest+1, 4<<20))
	defer sorter.Close() //nolint:errcheck // its spills go with the container anyway
	for _, section := range sections {
		if _, err := io.CopyBuffer(sorter, section, buf); err != nil {
			return err
		}
	}
	return sorter.WriteLines(w)
}

// A lostInput is a file of another task's that has to be made again.
type lostInput struct {
	path string
	error
}

func (s *shift) openEdge(ctx context.Context, path string) (input.File, error) {
	if data, ok := s.task.Enclosed[path]; ok {
		return input.File{ReaderAt: bytes.NewReader(data), Path: path, Size: int64(len(data))}, nil
	}
	f, _, err := open(ctx, s.files, path)
	e := edge{f.ReaderAt, path}
	f.ReaderAt = e
	return f, e.judge(err)
}

// An edge is a file of another task's.
type edge struct {
	file io.ReaderAt
	path string
}

func (e edge) ReadAt(p []byte, offset int64) (int, error) {
	n, err := e.file.ReadAt(p, offset)
	return n, e.judge(err)
}

func (e edge) judge(err error) error {
	if errors.Is(err, fault.ErrLost) || errors.Is(err, fs.ErrNotExist) {
		return &lostInput{e.path, err}
	}
	return err
}
