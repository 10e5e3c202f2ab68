package container

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// A Limit is something of which a container may have only so much.
type Limit string

// The limits.
const (
	Memory    Limit = "memory"
	Processes Limit = "processes and threads"
	Scratch   Limit = "scratch space"
)

// A LimitError reports that a command broke a limit. It has failed whatever its
// exit status, since it may have carried on without what it was refused.
type LimitError struct {
	Limit Limit
	Max   int64 // bytes, or a count of Processes
}

func (e *LimitError) Error() string {
	amount := fmt.Sprint(e.Max)
	if e.Limit != Processes {
		amount = humanize.IBytes(uint64(e.Max)) + " of"
	}
	return fmt.Sprintf("it went over its limit of %s %s", amount, e.Limit)
}

// breach returns the limit on memory or processes that p's family has broken, if
// any: as the kernel recorded it, or else as it looks now.
func (p *process) breach() error {
	memory, processes := p.group.OutOfMemory(), p.group.OutOfProcesses()
	if !p.group.Enforces() {
		// Looking even when there is no limit keeps the family up to date.
		members, threads := p.family.members(), 0
		for _, m := range members {
			threads += m.threads
		}
		processes = processes || p.limits.Processes > 0 && threads > p.limits.Processes
		if p.limits.Memory > 0 && !memory && !processes {
			memory = exceeds(members, p.limits.Memory)
		}
	}
	switch {
	case processes: // first, since endless forks use up memory as well
		return &LimitError{Processes, int64(p.limits.Processes)}
	case memory:
		return &LimitError{Memory, p.limits.Memory}
	}
	return nil
}
