package input

import (
	"bytes"
	"io"
)

var byteOrderMark = []byte("\xef\xbb\xbf")

// A textWriter turns lines into Text. What is written to it must end in a newline.
type textWriter struct {
	w       io.Writer
	atStart bool   // of the file
	held    []byte // bytes whose fate depends on what follows
}

func (t *textWriter) Write(p []byte) (int, error) {
	t.held = append(t.held, p...)
	text := t.held
	if t.atStart {
		if len(text) < len(byteOrderMark) && bytes.HasPrefix(byteOrderMark, text) {
			return len(p), nil
		}
		text, t.atStart = text[:copy(text, bytes.TrimPrefix(text, byteOrderMark))], false
	}
	kept := text[:0]
	for rest, found := text, true; found; {
		var line []byte
		line, rest, found = bytes.Cut(rest, []byte("\r\n"))
		if kept = append(kept, line...); found {
			kept = append(kept, '\n')
		}
	}
	ready := bytes.TrimSuffix(kept, []byte("\r"))
	if _, err := t.w.Write(ready); err != nil {
		return 0, err
	}
	t.held = append(t.held[:0], kept[len(ready):]...)
	return len(p), nil
}
