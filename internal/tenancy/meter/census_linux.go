package meter

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// A stranger can become Fallow by exec, mostly when it is young. So it is looked
// at again after 1, 2, 4 and more ticks, up to about maxRecheck.
const maxRecheck = 1024

// Listing a thousand processes costs milliseconds. So when at most maxProbes
// pids have been given out since the last tick, only those are tried, and a list
// every listEvery ticks catches any that were still being born.
const (
	maxProbes = 128
	listEvery = 64
)

// A census sorts the machine's processes into Fallow's own and strangers. It
// reads a process when it first appears, and seldom afterwards.
type census struct {
	proc       *proc
	executable string

	own       ledger
	strangers map[int]*stranger
	tick      int
	forks     uint64 // the machine's count at the last tick
	lastPID   int    // the newest pid at the last tick
}

type stranger struct {
	since, due int // the ticks of the first look and the next
	listed     int // the last tick whose list had it
}

func newCensus(p *proc) (*census, error) {
	c := &census{proc: p, executable: p.executable("self"), own: ledger{proc: p}, strangers: map[int]*stranger{}}
	if c.executable == "" {
		return nil, fmt.Errorf("cannot read %s/self/exe", p.root)
	}
	return c, nil
}

// discover adds Fallow's new processes to the ledger. forks is how many
// processes the machine has created so far.
func (c *census) discover(forks uint64) error {
	if err := c.findNew(forks); err != nil {
		return err
	}

	var unsure []stat
	for pid, s := range c.strangers {
		if s.due > c.tick {
			continue
		}
		found, ok := c.proc.stat(pid)
		if !ok {
			delete(c.strangers, pid)
			continue
		}
		// The pid spreads out the looks at those that were found together.
		wait := min(max(c.tick-s.since, 1), maxRecheck)
		s.due = c.tick + wait + pid%wait
		if c.own.has(found.parent) || c.proc.executable(strconv.Itoa(pid)) == c.executable || c.marked(pid) {
			c.adopt(found)
		} else {
			unsure = append(unsure, found)
		}
	}
	// A child may have come up before its parent.
	for before := -1; len(unsure) != before; {
		before = len(unsure)
		unsure = slices.DeleteFunc(unsure, func(found stat) bool {
			descends := c.own.has(found.parent)
			if descends {
				c.adopt(found)
			}
			return descends
		})
	}
	c.tick++
	return nil
}

// findNew enters the processes born since the last tick as strangers.
func (c *census) findNew(forks uint64) error {
	born, from := forks-c.forks, c.lastPID
	if born != 0 {
		c.forks, c.lastPID = forks, c.proc.newestPID()
	}
	// If the pids do not account for the forks, they have wrapped around or
	// cannot be trusted.
	if given := c.lastPID - from; c.tick%listEvery == 0 || given < int(born) || given > maxProbes {
		return c.list()
	}
	for pid := from + 1; pid <= c.lastPID; pid++ {
		if !c.own.has(pid) && c.proc.isProcess(pid) {
			c.meet(pid)
		}
	}
	return nil
}

func (c *census) meet(pid int) {
	c.strangers[pid] = &stranger{since: c.tick, due: c.tick, listed: c.tick}
}

// list brings the set of strangers up to date with the whole machine.
func (c *census) list() error {
	all, err := c.proc.pids()
	if err != nil {
		return err
	}
	for _, pid := range all {
		if s, ok := c.strangers[pid]; ok {
			s.listed = c.tick
		} else if !c.own.has(pid) {
			c.meet(pid)
		}
	}
	for pid, s := range c.strangers {
		if s.listed != c.tick {
			delete(c.strangers, pid)
		}
	}
	return nil
}

// marked finds a task's process that was orphaned before it was first seen.
func (c *census) marked(pid int) bool {
	_, ok := mark.Of(c.proc.root, pid)
	return ok
}

func (c *census) adopt(found stat) {
	s := c.strangers[found.pid]
	delete(c.strangers, found.pid)
	c.own.add(found, s.since == c.tick && c.tick > 0)
}
