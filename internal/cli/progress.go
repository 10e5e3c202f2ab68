package cli

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/fallow/fallow/client"
)

// quietPeriod is the least time between two lines of progress in a log, and
// how long a job must stand still before it is worth saying why.
const quietPeriod = 2 * time.Second

// waitingPeriod is that least time while a job stands still, and all that
// changes is its place in line or a countdown.
const waitingPeriod = 15 * time.Second

// progress shows a running job: in one line that is redrawn on a terminal, and
// otherwise in a line now and then.
type progress struct {
	w       io.Writer
	width   int
	line    string
	printed time.Time
	moved   time.Time
}

func newProgress(w io.Writer) *progress {
	return &progress{w: w, width: terminalWidth(w), moved: time.Now()}
}

func (p *progress) show(job *client.Job) {
	var parts []string
	var running, evicted int
	for _, s := range job.Stages {
		if len(job.Stages) <= 4 || s.Running > 0 {
			done := fmt.Sprintf("%d/%d", s.Succeeded, s.Tasks)
			if s.StreamedBytes < s.InputBytes {
				done = fmt.Sprintf("%d%%", 100*s.StreamedBytes/s.InputBytes)
			}
			parts = append(parts, s.Name+" "+done)
		}
		running, evicted = running+s.Running, evicted+s.Evicted
	}
	if running > 0 {
		parts, p.moved = append(parts, fmt.Sprint(running, " running")), time.Now()
	}
	if evicted > 0 {
		parts = append(parts, fmt.Sprint(evicted, " evicted"))
	}
	line := job.ID + ": " + strings.Join(parts, ", ")
	period := quietPeriod
	if job.Waiting != "" && time.Since(p.moved) > quietPeriod {
		if strings.HasPrefix(p.line, line+"; ") {
			period = waitingPeriod
		}
		line += "; " + job.Waiting
	}

	switch line = printable(line, ""); {
	case line == p.line:
		return
	case p.width > 0:
		runes := []rune(line)
		fmt.Fprint(p.w, "\r\x1b[K", string(runes[:min(len(runes), p.width-1)]))
	case time.Since(p.printed) < period:
		return
	default:
		fmt.Fprintln(p.w, line)
	}
	p.line, p.printed = line, time.Now()
}

func (p *progress) clear() {
	if p.width > 0 && p.line != "" {
		fmt.Fprint(p.w, "\r\x1b[K")
	}
}
