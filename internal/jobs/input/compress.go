package input

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// maxWindow is what the zstd command allows a file unless it is told otherwise.
const maxWindow = 128 << 20

// A Codec is a way to compress a file.
type Codec string

// The codecs.
const (
	Gzip Codec = "gzip"
	Zstd Codec = "zstd"
)

// Suffix returns the end of the name by which Compressed knows such a file.
func (c Codec) Suffix() string { return map[Codec]string{Gzip: ".gz", Zstd: ".zst"}[c] }

// NewWriter returns a writer that compresses to w. Closing it does not close w.
func (c Codec) NewWriter(w io.Writer) io.WriteCloser {
	if c == Gzip {
		return gzip.NewWriter(w)
	}
	z, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true)) // only an option could be wrong
	return z
}

var decompressors = map[string]func(io.Reader) (io.ReadCloser, error){".gz": openGzip, ".zst": openZstd, ".zstd": openZstd}

func openGzip(r io.Reader) (io.ReadCloser, error) { return gzip.NewReader(r) }

func openZstd(r io.Reader) (io.ReadCloser, error) {
	d, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	if err != nil {
		return nil, err
	}
	return d.IOReadCloser(), nil
}

func extension(name string) string { return strings.ToLower(path.Ext(name)) }

// Compressed reports whether a file's name says that it is, and so cannot be divided.
func Compressed(name string) bool { return decompressors[extension(name)] != nil }

func (r *Reader) decompress(w io.Writer, f File) error {
	stored := &watchedReader{r: io.NewSectionReader(f, 0, f.Size)}
	damaged := func(err error) error {
		return cmp.Or(stored.err, fmt.Errorf("%s is damaged, or not the %s file that its name says: %w", f.Path, extension(f.Path), err))
	}
	plain, err := decompressors[extension(f.Path)](bufio.NewReaderSize(stored, int(min(f.Size, readSize))))
	if err != nil {
		return damaged(err)
	}
	defer plain.Close() //nolint:errcheck // Read has told all
	buf, size, last := make([]byte, 64<<10), int64(0), byte('\n')
	for err == nil {
		var n int
		if n, err = plain.Read(buf); n > 0 {
			if _, err := w.Write(buf[:n]); err != nil {
				return err
			}
			size, last = size+int64(n), buf[n-1]
		}
	}
	switch {
	case !errors.Is(err, io.EOF) || stored.err != nil:
		return damaged(err)
	case r.Format.Kind == Records:
		return r.Format.Check(f.Path, size)
	case last != '\n':
		_, err = w.Write([]byte{'\n'})
		return err
	}
	return nil
}

// A watchedReader tells a file that cannot be read from one that makes no sense.
type watchedReader struct {
	r   io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if !errors.Is(err, io.EOF) {
		w.err = cmp.Or(w.err, err)
	}
	return n, err
}
