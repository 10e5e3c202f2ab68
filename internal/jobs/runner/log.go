package runner

import (
	"bytes"
	"fmt"
	"sync"
)

const (
	logHead    = 128 << 10
	logTail    = 64 << 10
	stderrTail = 2 << 10 // for a failure's message
)

// A log keeps the start and the end of what is written to it. The start can be
// taken as it comes.
type log struct {
	mu      sync.Mutex
	written int64
	untaken []byte
	end     []byte
}

func (l *log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := min(int64(len(p)), max(logHead-l.written, 0))
	l.untaken = append(l.untaken, p[:n]...)
	l.end = appendLast(l.end, p[n:], logTail)
	l.written += int64(len(p))
	return len(p), nil
}

func (l *log) take() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	text := l.untaken
	l.untaken = nil
	return text
}

// rest returns all that has not been taken, once nothing more is written.
func (l *log) rest() []byte {
	text := l.take()
	if missing := l.written - logHead - logTail; missing > 0 {
		text = fmt.Appendf(text, "\n[%d bytes left out]\n", missing)
	}
	return append(text, last(l.end, logTail)...)
}

// A tail keeps the end of what is written to it.
type tail struct {
	end []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.end = appendLast(t.end, p, stderrTail+1)
	return len(p), nil
}

// lines returns the end, from the start of a line if it has one.
func (t *tail) lines() []byte {
	if len(t.end) <= stderrTail {
		return t.end
	}
	end := last(t.end, stderrTail+1)
	if _, rest, _ := bytes.Cut(end, []byte("\n")); len(bytes.TrimSpace(rest)) > 0 {
		return rest
	}
	return end[1:]
}

// appendLast appends p to buf, keeping at least the last n bytes and at most twice that.
func appendLast(buf, p []byte, n int) []byte {
	if len(buf) > n {
		buf = append(buf[:0], last(buf, n)...)
	}
	return append(buf, last(p, n)...)
}

func last(p []byte, n int) []byte { return p[max(len(p)-n, 0):] }
