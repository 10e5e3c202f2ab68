package meter

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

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
	fs         procfs.FS
	root       string
	executable string

	own       ledger
	strangers map[int]*stranger
	tick      int
	forks     uint64 // the machine's count at the last tick
	lastPID   int    // the newest pid at the last tick
}

type stranger struct {
	proc       procfs.Proc
	since, due int // the ticks of the first look and the next
	listed     int // the last tick whose list had it
}

func newCensus(fs procfs.FS, root string) (*census, error) {
	self, err := fs.Self()
	if err != nil {
		return nil, err
	}
	c := &census{fs: fs, root: root, executable: executable(self), strangers: map[int]*stranger{}}
	if c.executable == "" {
		return nil, fmt.Errorf("cannot read %s/self/exe", root)
	}
	return c, nil
}

// executable returns the path of p's program, even if an upgrade has replaced
// the file, or "" if it cannot be read.
func executable(p procfs.Proc) string {
	path, _ := p.Executable()
	return strings.TrimSuffix(path, " (deleted)")
}

// discover adds Fallow's new processes to the ledger. forks is how many
// processes the machine has created so far.
func (c *census) discover(forks uint64) error {
	if err := c.findNew(forks); err != nil {
		return err
	}

	var unsure []procfs.ProcStat
	for pid, s := range c.strangers {
		if s.due > c.tick {
			continue
		}
		stat, err := s.proc.Stat()
		if err != nil {
			delete(c.strangers, pid)
			continue
		}
		// The pid spreads out the looks at those that were found together.
		wait := min(max(c.tick-s.since, 1), maxRecheck)
		s.due = c.tick + wait + pid%wait
		if c.own.has(stat.PPID) || executable(s.proc) == c.executable || c.marked(pid) {
			c.adopt(stat)
		} else {
			unsure = append(unsure, stat)
		}
	}
	// A child may have come up before its parent.
	for before := -1; len(unsure) != before; {
		before = len(unsure)
		unsure = slices.DeleteFunc(unsure, func(stat procfs.ProcStat) bool {
			descends := c.own.has(stat.PPID)
			if descends {
				c.adopt(stat)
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
		c.forks, c.lastPID = forks, c.newestPID()
	}
	// If the pids do not account for the forks, they have wrapped around or
	// cannot be trusted.
	if given := c.lastPID - from; c.tick%listEvery == 0 || given < int(born) || given > maxProbes {
		return c.list()
	}
	for pid := from + 1; pid <= c.lastPID; pid++ {
		p, err := c.fs.Proc(pid)
		if err != nil || c.own.has(pid) {
			continue
		}
		// Threads take pids too, and answer to them although they are not listed.
		if status, err := p.NewStatus(); err == nil && status.TGID == pid {
			c.meet(p)
		}
	}
	return nil
}

// newestPID returns the pid that was given out last, or 0.
func (c *census) newestPID() int {
	text, _ := os.ReadFile(filepath.Join(c.root, "loadavg"))
	line := strings.TrimSpace(string(text))
	pid, _ := strconv.Atoi(line[strings.LastIndexByte(line, ' ')+1:])
	return pid
}

func (c *census) meet(p procfs.Proc) {
	c.strangers[p.PID] = &stranger{proc: p, since: c.tick, due: c.tick, listed: c.tick}
}

// list brings the set of strangers up to date with the whole machine.
func (c *census) list() error {
	all, err := c.fs.AllProcs()
	if err != nil {
		return err
	}
	for _, p := range all {
		if s, ok := c.strangers[p.PID]; ok {
			s.listed = c.tick
		} else if !c.own.has(p.PID) {
			c.meet(p)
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
	_, ok := mark.Of(c.root, pid)
	return ok
}

func (c *census) adopt(stat procfs.ProcStat) {
	s := c.strangers[stat.PID]
	delete(c.strangers, stat.PID)
	c.own.add(s.proc, stat, s.since == c.tick && c.tick > 0)
}
