package text

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"

	"golang.org/x/text/encoding"

	"github.com/fallow/fallow/internal/jobs/input"
)

const (
	readSize     = 1 << 20
	maxFirstLine = 256 << 10
)

// A Scanner reads records in turn. Its offsets are those of the file, unless it is
// Whole: then they are into the decoded text.
type Scanner struct {
	Syntax     Syntax
	Compressed bool
	Marked     bool // with a byte-order mark, or in UTF-16
	Unclosed   bool // the last record ran to the end of the text inside quotes

	file    File
	ctx     context.Context
	stream  io.Reader // nil if the file's own bytes are the text
	stop    func()
	charset *encoding.Decoder // of one byte a character
	newline byte

	buf         []byte
	base        int64 // the offset of buf
	start, next int   // in buf: of the last record, and of what follows it
	ended       bool  // buf reaches the end
	until       int64 // reads aim to end a little after this
}

// A LineError is about one line of a file that it does not name.
type LineError struct {
	Line  int64
	Cause error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Cause) }
func (e *LineError) Unwrap() error { return e.Cause }

// Close ends any decompression.
func (s *Scanner) Close() {
	if s.stop != nil {
		s.stop()
	}
}

// Whole reports whether the text can only be read from its start.
func (s *Scanner) Whole() bool { return s.stream != nil }

// Offset returns where the next record starts.
func (s *Scanner) Offset() int64 { return s.base + int64(s.next) }

// Resume has a scanner that is not Whole go on for another call, which has the file open anew.
func (s *Scanner) Resume(ctx context.Context, f input.File) { s.ctx, s.file.File = ctx, f }

// Expect says how far the text is likely to be read, which saves calls.
func (s *Scanner) Expect(offset int64) { s.until = offset }

// fill reads on, and drops what lies before the last record.
func (s *Scanner) fill() error {
	if err := context.Cause(s.ctx); err != nil {
		return err
	}
	s.buf = s.buf[:copy(s.buf, s.buf[s.start:])]
	s.base, s.start, s.next = s.base+int64(s.start), 0, s.next-s.start
	held := len(s.buf)
	at := s.base + int64(held)
	// Beyond what was expected, reads grow with the excess.
	size := min(max(s.until-at, 0)+max(input.Overhang, at-s.until), readSize)
	if s.stream == nil {
		size = min(size, s.file.Size-at)
	}
	s.buf = slices.Grow(s.buf, int(size))
	room := s.buf[held : held+int(size)]
	if s.stream == nil {
		if size > 0 {
			if n, err := s.file.ReadAt(room, at); n < len(room) {
				return readFailure(at, err)
			}
		}
		s.buf, s.ended = s.buf[:held+len(room)], at+size == s.file.Size
		return nil
	}
	for len(room) > 0 && !s.ended {
		n, err := s.stream.Read(room)
		s.buf, room = s.buf[:len(s.buf)+n], room[n:]
		if s.ended = err == io.EOF; err != nil && !s.ended { // Read returns it bare
			return err
		}
	}
	return nil
}

// Head returns some of what comes next. It is empty only at the end, or after a record.
func (s *Scanner) Head() []byte { return s.buf[s.next:] }

// line adds the next line to the record, and returns it without its end.
func (s *Scanner) line() ([]byte, error) {
	for searched := 0; ; {
		rest := s.buf[s.next:]
		length, end := len(rest), 0
		if i := bytes.IndexByte(rest[searched:], s.newline); i >= 0 {
			length, end = searched+i, 1
		}
		switch {
		case int64(s.next-s.start+length) > s.file.MaxRecord:
			return nil, s.Blame(s.base+int64(s.start), ErrTooLong)
		case end == 1 || s.ended && length > 0:
			s.next += length + end
			return bytes.TrimRight(rest[:length], "\r"), nil
		case s.ended:
			return nil, io.EOF
		}
		searched = len(rest)
		if err := s.fill(); err != nil {
			return nil, err
		}
	}
}

// ErrTooLong is about a record of more than MaxRecord bytes.
var ErrTooLong = invalid("the record is too long: close a quote that is open, or raise max_line_size (for JSON, maximum_object_size)")

func trimByte(b []byte, last byte) []byte {
	if n := len(b); n > 0 && b[n-1] == last {
		return b[:n-1]
	}
	return b
}

// Next returns a record without its line end, or else io.EOF itself. The record is valid
// until the next call, and has been turned into UTF-8 if the file has another encoding.
func (s *Scanner) Next() ([]byte, error) {
	s.start, s.Unclosed = s.next, false
	for quoted := false; ; {
		line, err := s.line()
		if err == io.EOF && quoted { //nolint:errorlint // it is never wrapped
			s.Unclosed = true
			break
		} else if err != nil {
			return nil, err
		}
		if quoted = s.Syntax.endsQuoted(line, quoted); !quoted {
			break
		}
	}
	record := bytes.TrimRight(trimByte(s.buf[s.start:s.next], s.newline), "\r")
	if s.charset != nil {
		return s.charset.Bytes(record)
	}
	return record, nil
}

// Unread takes back the last call of Next.
func (s *Scanner) Unread() { s.next = s.start }

// Line returns the number of the line at an offset. It reads the file up to there.
func (s *Scanner) Line(offset int64) (int64, error) {
	again, err := s.file.Open(s.ctx)
	if err != nil {
		return 0, err
	}
	defer again.Close()
	again.Expect(offset)
	for line := int64(1); ; {
		left := offset - again.base
		line += int64(bytes.Count(again.buf[:min(int64(len(again.buf)), left)], []byte{s.newline}))
		if again.ended || left <= int64(len(again.buf)) {
			return line, nil
		}
		again.start, again.next = len(again.buf), len(again.buf)
		if err := again.fill(); err != nil {
			return 0, err
		}
	}
}

// Blame returns cause as a *LineError about the line at an offset.
func (s *Scanner) Blame(offset int64, cause error) error {
	line, err := s.Line(offset)
	if err != nil {
		return err
	}
	return &LineError{line, cause}
}
