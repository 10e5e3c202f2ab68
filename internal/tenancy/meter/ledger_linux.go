package meter

import (
	"cmp"
	"maps"
	"slices"

	"github.com/prometheus/procfs"
)

// A ledger keeps account of what Fallow's own processes use.
//
// When a parent waits for a child, the kernel adds the child's CPU time to the
// parent's count for its children. That is how processes too brief to be seen
// are counted; and it is why, for one that was seen, the time that has been
// counted already must be taken out again.
type ledger struct {
	accounts map[int]*account
	memory   span[int64] // as last read
	measured bool
}

type account struct {
	proc           procfs.Proc
	started        uint64
	parent         int
	self, children jiffies // counted so far
	recent         jiffies // of that, in the last tick
	memory         int64
}

// ownUse is Fallow's CPU time in a tick, and its memory at the tick's end.
type ownUse struct {
	cpu    span[jiffies]
	memory span[int64]
}

func (l *ledger) has(pid int) bool { return l.accounts[pid] != nil }

// add opens an account. A newborn's time all falls in the present tick; any
// other's has been counted as the tenant's, and stays so.
func (l *ledger) add(p procfs.Proc, s procfs.ProcStat, newborn bool) {
	a := &account{proc: p, started: s.Starttime, parent: s.PPID}
	if !newborn {
		a.self, a.children = cpuTimes(s)
	}
	if l.accounts == nil {
		l.accounts = map[int]*account{}
	}
	l.accounts[p.PID] = a
}

func cpuTimes(s procfs.ProcStat) (self, children jiffies) {
	return jiffies(s.UTime + s.STime), jiffies(s.CUTime + s.CSTime)
}

// measure returns the use since the last call, and closes the accounts of
// processes that are gone.
func (l *ledger) measure() ownUse {
	live := l.snapshot()
	cpu := l.settleCPU(live)
	maps.DeleteFunc(l.accounts, func(pid int, _ *account) bool { _, ok := live[pid]; return !ok })
	return ownUse{cpu, l.settleMemory(live)}
}

// snapshot reads the live processes so that each dead one's time is in its
// parent's count, and no live one's is. Reading parents first ensures the
// latter, and reading again after each death the former.
func (l *ledger) snapshot() map[int]procfs.ProcStat {
	accounts := slices.SortedFunc(maps.Values(l.accounts), func(a, b *account) int {
		return cmp.Or(cmp.Compare(a.started, b.started), cmp.Compare(a.proc.PID, b.proc.PID))
	})
	for {
		live := make(map[int]procfs.ProcStat, len(accounts))
		before := len(accounts)
		accounts = slices.DeleteFunc(accounts, func(a *account) bool {
			s, err := a.proc.Stat()
			if err != nil || s.Starttime != a.started || s.State == "X" {
				return true
			}
			live[s.PID] = s
			return false
		})
		if len(accounts) == before {
			return live
		}
	}
}

func (l *ledger) settleCPU(live map[int]procfs.ProcStat) span[jiffies] {
	// What the dead leave to each heir; those with none are under pid 0.
	type estate struct{ counted, recent jiffies }
	estates := map[int]estate{}
	for pid, a := range l.accounts {
		if _, ok := live[pid]; !ok {
			heir := l.heir(a, live)
			e := estates[heir]
			estates[heir] = estate{e.counted + a.self + a.children, e.recent + a.recent}
		}
	}

	// The last moments of a process that no heir waited for are on no record.
	// They are taken to be at most like its last full tick.
	var used jiffies
	doubt := estates[0].recent
	for pid, s := range live {
		a, e := l.accounts[pid], estates[pid]
		self, children := cpuTimes(s)
		inherited := children - a.children - e.counted
		if inherited < 0 {
			inherited = 0
			doubt += e.recent
		}
		a.recent = self - a.self + inherited
		a.self, a.children, a.parent = self, children, s.PPID
		used += a.recent
	}
	return span[jiffies]{used, used + doubt}
}

// heir returns a's nearest live ancestor in the ledger, or 0.
func (l *ledger) heir(a *account, live map[int]procfs.ProcStat) int {
	for range len(l.accounts) { // reused pids could make a cycle
		pid := a.parent
		if _, ok := live[pid]; ok {
			return pid
		}
		if a = l.accounts[pid]; a == nil {
			break
		}
	}
	return 0
}

// settleMemory returns Fallow's anonymous memory. The machine's was read at
// some moment between this reading and the last, so the span covers both.
func (l *ledger) settleMemory(live map[int]procfs.ProcStat) span[int64] {
	var now span[int64]
	for pid, a := range l.accounts {
		// An exiting process shows no memory while its pages are still being
		// freed, which for a large one takes many ticks.
		if m, err := a.proc.Statm(); err == nil && m.Size > 0 {
			a.memory = int64(m.ResidentBytes()) - int64(m.SHRBytes())
			now.low += a.memory
		} else if s := live[pid]; s.State == "Z" && s.NumThreads <= 1 {
			a.memory = 0
		}
		now.high += a.memory
	}
	last := l.memory
	if !l.measured {
		last = now
	}
	l.memory, l.measured = now, true
	return span[int64]{min(last.low, now.low), max(last.high, now.high)}
}
