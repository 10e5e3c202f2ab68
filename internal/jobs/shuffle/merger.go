package shuffle

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

// A merger interleaves sorted streams. Its buffers serve one merge after another.
type merger struct{ buffers [][]byte }

func newMerger(streams, bufferSize int) merger {
	m := merger{make([][]byte, streams)}
	for i := range m.buffers {
		m.buffers[i] = make([]byte, bufferSize)
	}
	return m
}

func (m merger) merge(w io.Writer, streams []io.Reader) error {
	var h cursorHeap
	for i, r := range streams {
		c := newCursor(r, m.buffers[i])
		if c.next() {
			h = append(h, c)
		} else if err := c.err(); err != nil {
			return err
		}
	}
	for i := len(h)/2 - 1; i >= 0; i-- {
		h.down(i)
	}
	for len(h) > 0 {
		c := h[0]
		if _, err := w.Write(c.scanner.Bytes()); err != nil {
			return err
		}
		if !c.next() {
			if err := c.err(); err != nil {
				return err
			}
			h[0] = h[len(h)-1]
			h = h[:len(h)-1]
		}
		h.down(0)
	}
	return nil
}

// A cursor steps through a stream. Its scanner's token is a line together with
// the copies of it that follow, so that those cost the heap nothing.
type cursor struct {
	prefix   prefix
	line     []byte
	scanner  *bufio.Scanner
	searched int // bytes of an unfinished line known to hold no newline
}

func newCursor(r io.Reader, buffer []byte) *cursor {
	c := &cursor{scanner: bufio.NewScanner(r)}
	c.scanner.Buffer(buffer, MaxLine+1)
	c.scanner.Split(c.split)
	return c
}

func (c *cursor) next() bool { return c.scanner.Scan() }

func (c *cursor) split(data []byte, atEOF bool) (int, []byte, error) {
	i := bytes.IndexByte(data[c.searched:], '\n')
	if i < 0 {
		if atEOF && len(data) > 0 {
			// If a read failed, the scanner reports that instead.
			return 0, nil, damaged("a section ends in the middle of a line")
		}
		c.searched = len(data)
		return 0, nil, nil
	}
	c.line, c.searched = data[:c.searched+i+1], 0
	c.prefix = prefixOf(c.line, true)
	n := len(c.line)
	for bytes.HasPrefix(data[n:], c.line) {
		n += len(c.line)
	}
	return n, data[:n], nil
}

// err says why next returned false; it is nil at the end of the stream.
func (c *cursor) err() error {
	err := c.scanner.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		return errLongLine
	}
	return err
}

func (c *cursor) before(o *cursor) bool {
	if c.prefix != o.prefix || c.prefix.ended() {
		return c.prefix < o.prefix
	}
	return compare(c.line, o.line) < 0
}

// A cursorHeap has the cursor with the least line first. It spares the inner
// loop container/heap's indirect calls.
type cursorHeap []*cursor

func (h cursorHeap) down(i int) {
	for child := 2*i + 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1].before(h[child]) {
			child++
		}
		if !h[child].before(h[i]) {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}
