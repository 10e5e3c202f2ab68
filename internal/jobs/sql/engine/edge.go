package engine

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
)

// Between stages, each partition of a shuffle file holds segments: Parquet files, each
// after its length as a little-endian uint64.
const lengthSize = 8

const (
	// smallEdge is a file that is read at one go, whatever is wanted of it.
	smallEdge = 256 << 10
	readSize  = 2 << 20
)

// writeEdge writes the local files of each partition.
func writeEdge(w io.Writer, partitions [][]string) error {
	return shuffle.WritePartitions(w, len(partitions), func(partition int, w io.Writer) error {
		for _, path := range partitions[partition] {
			f, err := os.Open(path)
			if err != nil {
				return err
			}
			info, err := f.Stat()
			if err == nil {
				_, err = io.Copy(w, io.MultiReader(bytes.NewReader(binary.LittleEndian.AppendUint64(nil, uint64(info.Size()))), f))
			}
			if err := errors.Join(err, f.Close()); err != nil {
				return err
			}
		}
		return nil
	})
}

// receive fetches the task's rows of a source's slots, and returns a query for them.
func (r *run) receive(ctx context.Context, s *record.Source, dir string) (query string, fetched int64, err error) {
	var all []*arrival
	fetching, ctx := errgroup.WithContext(ctx)
	fetching.SetLimit(transfers)
	for _, slot := range s.Slots {
		for _, path := range r.Slots[slot].Paths {
			a := &arrival{prefix: filepath.Join(dir, fmt.Sprint(len(all)))}
			all = append(all, a)
			fetching.Go(func() error { return r.fetchEdge(ctx, a, path, r.Slots[slot].Shared, s.Ranged) })
		}
	}
	if err := fetching.Wait(); err != nil {
		return "", 0, err
	}
	var files []string
	for _, a := range all {
		files, fetched = append(files, a.files...), fetched+a.bytes
	}
	if len(files) == 0 {
		return s.Empty, 0, nil
	}
	if query = "FROM read_parquet(" + duck.List(files) + ", hive_partitioning = false)"; s.Ranged {
		if query += fmt.Sprintf(` WHERE "key" >= from_hex('%x')`, r.Share.Low); r.Share.High != nil {
			query += fmt.Sprintf(` AND "key" < from_hex('%x')`, r.Share.High)
		}
	}
	return query, fetched, nil
}

// An arrival is the local files that come of one task's.
type arrival struct {
	prefix string
	files  []string
	bytes  int64
}

func (a *arrival) next() string { return fmt.Sprint(a.prefix, "-", len(a.files), ".parquet") }

func (r *run) fetchEdge(ctx context.Context, a *arrival, path string, shared, ranged bool) error {
	f, err := r.OpenEdge(ctx, path)
	if err != nil {
		return err
	}
	if f.Size <= smallEdge {
		data := make([]byte, f.Size)
		if n, err := f.ReadAt(data, 0); n < len(data) {
			return err
		}
		f.ReaderAt = bytes.NewReader(data)
	}
	first, count := 0, 1
	if shared && !ranged {
		first, count = int(r.Share.First), int(r.Share.Partitions)
	}
	offset, length, err := shuffle.Section(f, f.Size, first, count)
	if err != nil {
		return err
	} else if ranged {
		return r.fetchRange(ctx, a, io.NewSectionReader(f, offset, length))
	}
	a.bytes = length
	for in := bufio.NewReaderSize(io.NewSectionReader(f, offset, length), int(min(length, readSize))); length > 0; {
		size, err := readLength(in, length)
		if err != nil {
			return err
		}
		local, err := os.Create(a.next())
		if err != nil {
			return err
		}
		a.files, length = append(a.files, a.next()), length-lengthSize-size
		if err := errors.Join(copyN(local, in, size), local.Close()); err != nil {
			return err
		}
	}
	return nil
}

// copyN writes straight from the buffer, in pieces as large as that.
func copyN(to io.Writer, from *bufio.Reader, n int64) error {
	for n > 0 {
		if _, err := from.Peek(1); err != nil {
			return err
		}
		data, _ := from.Peek(int(min(n, int64(from.Buffered()))))
		if _, err := to.Write(data); err != nil {
			return err
		}
		done, _ := from.Discard(len(data))
		n -= int64(done)
	}
	return nil
}

func readLength(from io.Reader, left int64) (int64, error) {
	var length uint64
	if err := binary.Read(from, binary.LittleEndian, &length); err != nil {
		return 0, err
	} else if length > uint64(left-lengthSize) {
		return 0, errors.New("a segment of rows is longer than its partition")
	}
	return int64(length), nil
}

func (r *run) fetchRange(ctx context.Context, a *arrival, segments *io.SectionReader) error {
	for at := int64(0); at < segments.Size(); {
		size, err := readLength(io.NewSectionReader(segments, at, lengthSize), segments.Size()-at)
		if err != nil {
			return err
		}
		found, err := source.ExcerptRange(ctx, a.next(), io.NewSectionReader(segments, at+lengthSize, size), size, "key", r.Share.Low, r.Share.High)
		if err != nil {
			return err
		}
		if at += lengthSize + size; found {
			info, err := os.Stat(a.next())
			if err != nil {
				return err
			}
			a.files, a.bytes = append(a.files, a.next()), a.bytes+info.Size()
		}
	}
	return nil
}
