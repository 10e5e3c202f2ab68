package shuffle

import (
	"bufio"
	"errors"
	"io"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"
)

// fanIn is the most inputs that one merge has open.
const fanIn = 64

// maxReadAhead is enough for a seek to cost a disk little beside the read.
const maxReadAhead = 4 << 20

// A source opens a section. If that has a Size, it gets no larger buffer.
type source = func() (io.ReadCloser, error)

// Merge writes the lines of sorted sections to w, in order. It opens each
// source once, concurrently but no more than 64 at a time, and closes what it
// opens. With more sources than that, it passes through files in the folder
// scratch, and removes them before it returns. It reads ahead into about so much
// memory in all.
//
// After an error w may have received some of the lines. A section that ends in
// the middle of a line is an error that matches fault.ErrCorrupt.
func Merge(w io.Writer, sources []func() (io.ReadCloser, error), memory int64, scratch string) (err error) {
	dir := scratchDir{parent: scratch}
	defer func() { err = errors.Join(err, dir.remove()) }()
	sources, err = reduce(sources, func(some []source) (source, error) {
		run, err := dir.create(func(w io.Writer) error { return mergeSources(w, some, memory) })
		return func() (io.ReadCloser, error) {
			defer os.Remove(run) //nolint:errcheck // only so that closing frees the space
			return os.Open(run)
		}, err
	})
	if err != nil {
		return err
	}
	return mergeSources(w, sources, memory)
}

// reduce merges inputs until at most fanIn are left. It takes no more of them
// than it must, so the 65th costs a copy of two inputs rather than of all.
func reduce[T any](inputs []T, merge func([]T) (T, error)) ([]T, error) {
	inputs = slices.Clone(inputs)
	for len(inputs) > fanIn {
		n := min(fanIn, len(inputs)-fanIn+1)
		merged, err := merge(inputs[:n])
		if err != nil {
			return nil, err
		}
		inputs = append(inputs[n:], merged)
	}
	return inputs, nil
}

func mergeSources(w io.Writer, sources []source, memory int64) error {
	sections := make([]io.Reader, len(sources))
	defer func() {
		for _, r := range sections {
			if c, opened := r.(io.Closer); opened {
				_ = c.Close() // it was read to its end, or the merge has failed already
			}
		}
	}()
	var opening errgroup.Group
	for i, open := range sources {
		opening.Go(func() error {
			r, err := open()
			if err == nil {
				sections[i] = r
			}
			return err
		})
	}
	if err := opening.Wait(); err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(w, ioBuffer)
	m := merger{make([][]byte, len(sections))}
	for i, r := range sections {
		size := min(max(memory/int64(len(sections)), ioBuffer), maxReadAhead)
		if sized, ok := r.(interface{ Size() int64 }); ok {
			size = min(size, sized.Size()+1)
		}
		m.buffers[i] = make([]byte, size)
	}
	if err := m.merge(buffered, sections); err != nil {
		return err
	}
	return buffered.Flush()
}
