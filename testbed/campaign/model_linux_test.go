package campaign

import (
	"fmt"
	"io/fs"
	"math"
	"time"

	"github.com/anishathalye/porcupine"
)

// entries are the modes of the few names in one folder, or 0 for those not there.
type entries [3]fs.FileMode

// A call is one on the names in a folder, with what came of it.
type call struct {
	Folder   string
	Client   string
	Op       string
	Name, To int
	Mode     fs.FileMode

	Outcome    outcome
	Seen       entries // by list, or at Name by stat
	Start, End int64
}

type outcome string

const (
	done    outcome = "done"
	exists  outcome = "exists"
	missing outcome = "missing"
	unknown outcome = "unknown"
)

// apply says what c does to e, and what it is answered.
func (c call) apply(e entries) (next entries, o outcome, seen entries) {
	switch {
	case c.Op == "list":
		return e, done, e
	case c.Op == "mkdir" && e[c.Name] != 0:
		return e, exists, seen
	case c.Op != "mkdir" && e[c.Name] == 0:
		return e, missing, seen
	case c.Op == "rename" && e[c.To] != 0:
		return e, exists, seen
	}
	switch c.Op {
	case "stat":
		seen[c.Name] = e[c.Name]
	case "mkdir", "chmod":
		e[c.Name] = c.Mode
	case "remove":
		e[c.Name] = 0
	case "rename", "replace":
		e[c.To], e[c.Name] = e[c.Name], 0
	}
	return e, done, seen
}

var model = porcupine.Model{
	Init: func() any { return entries{} },
	Step: func(state, input, _ any) (bool, any) {
		c := input.(call)
		next, o, seen := c.apply(state.(entries))
		return c.Outcome == unknown || c.Outcome == o && c.Seen == seen, next
	},
	DescribeOperation: func(input, _ any) string {
		c := input.(call)
		return fmt.Sprintf("%s: %s(%d, %d, %o) %s %o", c.Client, c.Op, c.Name, c.To, c.Mode, c.Outcome, c.Seen)
	},
}

// linearize checks the calls in one folder. One of unknown outcome never returns:
// it may take effect at any later time, and if it never did, then after all others.
func linearize(calls []call) (porcupine.CheckResult, porcupine.LinearizationInfo) {
	var history []porcupine.Operation
	lanes := map[string]int{}
	for _, c := range calls {
		if _, ok := lanes[c.Client]; !ok {
			lanes[c.Client] = len(lanes)
		}
		op := porcupine.Operation{ClientId: lanes[c.Client], Input: c, Call: c.Start, Return: c.End}
		if c.Outcome == unknown {
			op.Return = math.MaxInt64
		}
		history = append(history, op)
	}
	return porcupine.CheckOperationsVerbose(model, history, time.Minute)
}
