// Package input turns any range of a file into the whole records that start there,
// so that ranges which tile the file yield each of its records once.
package input

import (
	"bytes"
	"io"
	"io/fs"
	"slices"

	"github.com/fallow/fallow/internal/fault"
)

// A Kind says what a file's records are.
type Kind string

// The kinds. The empty one means Lines.
const (
	Lines   Kind = "lines"   // as they are, but the last gets a newline if it lacks one
	Text    Kind = "text"    // likewise, without a byte-order mark or a CR before a newline
	Records Kind = "records" // of one size
	Whole   Kind = "whole"   // the file is one record, and is never decompressed
)

// A Format says how to read files.
type Format struct {
	Kind   Kind
	Record int64 // the size, for Records
}

// Check reports why so many bytes of a file cannot be in the format, if so.
func (f Format) Check(path string, size int64) error {
	if f.Kind == Records && size%f.Record != 0 {
		return fault.Newf(fs.ErrInvalid, "%s has %d bytes, which is %d more than whole records of %d", path, size, size%f.Record, f.Record)
	}
	return nil
}

// OpenCost is how many bytes could be read in the time that opening a file takes.
const OpenCost = 32 << 10

// Overhang is how much beyond a range is worth having at hand, for its last line.
const Overhang = 4 << 10

const readSize = 1 << 20

// A File is one of a job's input files, at the size that it had for the job.
type File struct {
	io.ReaderAt
	Path string
	Size int64
}

// A Reader reads ranges of files in bounded memory, however long their records.
type Reader struct {
	Format Format

	window      []byte // some of the file that is being read
	windowStart int64
	preloaded   bool
}

// Preload gives the next Copy a copy of data, which is at offset in its file, to
// spare it reading that.
func (r *Reader) Preload(data []byte, offset int64) {
	r.window, r.windowStart, r.preloaded = append(r.window[:0], data...), offset, true
}

// Copy writes the records of f that start from offset start up to end. All those
// of a compressed file start at 0.
func (r *Reader) Copy(w io.Writer, f File, start, end int64) error {
	if !r.preloaded {
		r.window = r.window[:0]
	}
	r.preloaded = false
	if r.Format.Kind == Text {
		w = &textWriter{w: w, atStart: start == 0}
	}
	switch size := r.Format.Record; {
	case start >= end:
		return nil
	case r.Format.Kind == Whole:
		return r.copyBytes(w, f, start, end)
	case Compressed(f.Path) && start > 0:
		return nil
	case Compressed(f.Path):
		return r.decompress(w, f)
	case r.Format.Kind == Records:
		return r.copyBytes(w, f, (start+size-1)/size*size, (end+size-1)/size*size)
	}
	return r.copyLines(w, f, start, end)
}

func (r *Reader) copyBytes(w io.Writer, f File, at, end int64) error {
	for at < end {
		data, err := r.peek(f, at, end-at)
		if err != nil {
			return err
		}
		n, err := w.Write(data[:min(int64(len(data)), end-at)])
		if err != nil {
			return err
		}
		at += int64(n)
	}
	return nil
}

func (r *Reader) copyLines(w io.Writer, f File, start, end int64) error {
	// A line starts after each newline, so the search begins a byte early.
	at, skipping := max(start-1, 0), start > 0
	for at < f.Size {
		if skipping && at >= end-1 {
			return nil
		}
		data, err := r.peek(f, at, max(end-at+Overhang, at-end))
		if err != nil {
			return err
		}
		if skipping {
			i := bytes.IndexByte(data, '\n')
			if skipping = i < 0; skipping {
				i = len(data) - 1
			}
			if at += int64(i) + 1; at >= end {
				return nil
			}
			continue
		}
		last := min(max(end-1-at, 0), int64(len(data)))
		i := bytes.IndexByte(data[last:], '\n')
		if i >= 0 {
			data = data[:last+int64(i)+1]
		}
		if _, err := w.Write(data); err != nil || i >= 0 {
			return err
		}
		at += int64(len(data))
	}
	_, err := w.Write([]byte{'\n'})
	return err
}

// peek returns at least a byte of f at offset. If it has to read, it aims for length.
func (r *Reader) peek(f File, offset, length int64) ([]byte, error) {
	if i := offset - r.windowStart; i >= 0 && i < int64(len(r.window)) {
		return r.window[i:], nil
	}
	length = min(length, readSize, f.Size-offset)
	if length <= 0 {
		return nil, io.ErrUnexpectedEOF
	}
	buf := slices.Grow(r.window[:0], int(length))[:length]
	r.window, r.windowStart = buf[:0], offset
	if n, err := f.ReadAt(buf, offset); n < len(buf) {
		return nil, err
	}
	r.window = buf
	return buf, nil
}
