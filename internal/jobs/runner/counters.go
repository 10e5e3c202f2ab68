package runner

import (
	"bytes"
	"io"
	"regexp"
	"strconv"

	"github.com/fallow/fallow/internal/wire"
)

const (
	counterPrefix  = "reporter:counter:"
	maxCounterLine = 256
)

// The form is that of Hadoop Streaming, whose group may be left out here.
var counterLine = regexp.MustCompile(`^` + counterPrefix + `(?:([^,]+),)?([^,]+), *([-+]?\d+)\s*$`)

// counters takes from standard error the lines that add to a counter, and passes
// on the rest. A line that it cannot count stays in the log, for its author to see.
type counters struct {
	log    io.Writer
	counts map[string]int64
	held   []byte // the start of a line that may be a counter's
	inLine bool   // which is known not to be
}

func (c *counters) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		ended := part[len(part)-1] == '\n'
		if c.inLine {
			_, _ = c.log.Write(part) // logs take everything
			c.inLine = !ended
			continue
		}
		c.held = append(c.held, part...)
		n := min(len(c.held), len(counterPrefix))
		if ended || len(c.held) > maxCounterLine || string(c.held[:n]) != counterPrefix[:n] {
			c.flush()
			c.inLine = !ended
		}
	}
	return len(p), nil
}

// flush ends the line that is being held.
func (c *counters) flush() {
	if !c.count(c.held) {
		_, _ = c.log.Write(c.held)
	}
	c.held, c.inLine = c.held[:0], false
}

func (c *counters) count(line []byte) bool {
	if len(line) > maxCounterLine || !bytes.HasPrefix(line, []byte(counterPrefix)) {
		return false
	}
	m := counterLine.FindSubmatch(line)
	if m == nil {
		return false
	}
	name := wire.Text(string(m[2]))
	if len(m[1]) > 0 {
		name = wire.Text(string(m[1])) + "." + name
	}
	n, err := strconv.ParseInt(string(m[3]), 10, 64)
	if _, known := c.counts[name]; err != nil || !known && len(c.counts) == wire.MaxCounters {
		return false
	}
	if c.counts == nil {
		c.counts = map[string]int64{}
	}
	c.counts[name] += n
	return true
}
