// Package text finds the records of CSV and JSON files, from their start or from any
// offset, whatever their compression, encoding and line ends. It converts no value.
package text

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/textfile"
)

// Uncompressed is the Compression of a file that is to be read as it is, whatever its name.
const Uncompressed = "none"

var magics = map[input.Codec]string{input.Gzip: "\x1f\x8b\x08", input.Zstd: "\x28\xb5\x2f\xfd"}

// A File is text, and what is known of how it is stored.
type File struct {
	input.File
	Compression string // an input.Codec, or Uncompressed; if empty, the name or the content tells
	Encoding    string // for a file that has no mark of its own; if empty, UTF-8
	MaxRecord   int64
}

func invalid(format string, args ...any) error { return fault.Newf(fs.ErrInvalid, format, args...) }

// Compressed reports whether the file is known to be, without reading it.
func (f File) Compressed() bool { return f.suffix() != "" }

func (f File) suffix() string {
	if f.Compression == "" && input.Compressed(f.Path) {
		return path.Ext(f.Path)
	}
	return input.Codec(f.Compression).Suffix()
}

// CheckEncoding refuses the name of an encoding that is not known.
func CheckEncoding(name string) error {
	_, err := charset(name)
	return err
}

func charset(name string) (encoding.Encoding, error) {
	for _, spelling := range []string{cmp.Or(name, "utf-8"), strings.ReplaceAll(name, "-", ""), strings.ReplaceAll(name, "_", "-")} {
		if e, err := htmlindex.Get(spelling); err == nil && e != encoding.Replacement {
			return e, nil
		}
	}
	return nil, invalid("the encoding %q is not known; some that are: utf-8, utf-16, latin-1, windows-1252, shift_jis", name)
}

// Open returns a scanner at the start of the text. The caller must close it.
func (f File) Open(ctx context.Context) (*Scanner, error) {
	s := &Scanner{file: f, ctx: ctx, newline: '\n'}
	if err := s.begin(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Scanner) begin() error {
	named, err := charset(s.file.Encoding)
	if err != nil {
		return err
	}
	suffix := s.file.suffix()
	if suffix == "" {
		if err := s.fill(); err != nil {
			return err
		}
		for codec, magic := range magics {
			if s.file.Compression == "" && bytes.HasPrefix(s.buf, []byte(magic)) {
				suffix = codec.Suffix()
			}
		}
	}
	if suffix != "" {
		s.Compressed = true
		if err := s.restart(s.decompress(suffix)); err != nil {
			return err
		}
	}

	const mark = "\xef\xbb\xbf"
	first := s.buf[:min(len(s.buf), 4)]
	decoded, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(first))) // memory can be read
	single, _ := named.(*charmap.Charmap)
	switch {
	case bytes.HasPrefix(first, []byte(mark)):
		s.Marked, s.next = true, len(mark)
	case !bytes.Equal(first, decoded):
		s.Marked, err = true, s.restart(textfile.NewReader(pairs{bufio.NewReader(s.remainder())}))
	case single != nil:
		s.charset = single.NewDecoder()
	case named != unicode.UTF8:
		err = s.restart(transform.NewReader(s.remainder(), named.NewDecoder()))
	}
	// The first line end tells those of old Macs from the others.
	for err == nil && !s.ended && len(s.buf) < maxFirstLine && !bytes.Contains(s.buf, []byte("\n")) {
		err = s.fill()
	}
	line, _, found := bytes.Cut(s.buf, []byte("\n"))
	if found {
		line = bytes.TrimRight(line, "\r")
	}
	if before, _, ok := bytes.Cut(line, []byte("\r")); ok && (!found || bytes.Count(before, []byte(`"`))%2 == 0) {
		s.newline = '\r'
	}
	return err
}

// restart makes a stream the text.
func (s *Scanner) restart(stream io.Reader) error {
	s.stream, s.buf, s.ended = stream, nil, false
	return s.fill()
}

// remainder returns all the text from the start of the buffer on.
func (s *Scanner) remainder() io.Reader {
	rest := s.stream
	if rest == nil {
		at := s.base + int64(len(s.buf))
		rest = bufio.NewReaderSize(io.NewSectionReader(s.file, at, s.file.Size-at), int(min(s.file.Size, readSize)))
	}
	return io.MultiReader(bytes.NewReader(s.buf), rest)
}

func (s *Scanner) decompress(suffix string) io.Reader {
	r, w := io.Pipe()
	done, stored := make(chan struct{}), s.file.File
	s.stop = func() {
		_ = r.Close() // it cannot fail
		<-done
	}
	watch := &watcher{ReaderAt: stored.ReaderAt}
	stored.ReaderAt, stored.Path = watch, "it"+suffix
	go func() {
		defer close(done)
		err := new(input.Reader).Copy(w, stored, 0, stored.Size)
		if watch.err != nil {
			err = watch.err
		} else if err != nil {
			err = invalid("it is damaged, or not a %s file: %v", suffix, cmp.Or(errors.Unwrap(err), err))
		}
		w.CloseWithError(err)
	}()
	return r
}

// A watcher tells a file that cannot be read from one that makes no sense.
type watcher struct {
	io.ReaderAt
	err error
}

func (w *watcher) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(p, offset)
	if n < len(p) {
		w.err = readFailure(offset, err)
	}
	return n, err
}

func readFailure(offset int64, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // ReadAt returns it bare
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("read at offset %d: %w", offset, err)
}

// pairs drops an odd last byte from UTF-16, which is the newline that decompression adds.
type pairs struct{ *bufio.Reader }

func (r pairs) Read(p []byte) (int, error) {
	if _, err := r.Peek(2); err != nil {
		return 0, err
	}
	return r.Reader.Read(p[:min(len(p), r.Buffered()&^1)])
}
