package meter

import (
	"cmp"
	"maps"
	"slices"
)

// A ledger keeps account of what Fallow's own processes use.
//
// When a parent waits for a child, the kernel adds the child's CPU time to the
// parent's count for its children. That is how processes too brief to be seen
// are counted; and it is why, for one that was seen, the time that has been
// counted already must be taken out again.
type ledger struct {
	proc     *proc
	accounts map[int]*account
	memory   span[int64] // as last read
	measured bool
}

type account struct {
	pid            int
	started        int64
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
func (l *ledger) add(s stat, newborn bool) {
	a := &account{pid: s.pid, started: s.started, parent: s.parent}
	if !newborn {
		a.self, a.children = s.self, s.children
	}
	if l.accounts == nil {
		l.accounts = map[int]*account{}
	}
	l.accounts[s.pid] = a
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
func (l *ledger) snapshot() map[int]stat {
	accounts := slices.SortedFunc(maps.Values(l.accounts), func(a, b *account) int {
		return cmp.Or(cmp.Compare(a.started, b.started), cmp.Compare(a.pid, b.pid))
	})
	for {
		live := make(map[int]stat, len(accounts))
		before := len(accounts)
		accounts = slices.DeleteFunc(accounts, func(a *account) bool {
			s, ok := l.proc.stat(a.pid)
			if !ok || s.started != a.started {
				return true
			}
			live[s.pid] = s
			return false
		})
		if len(accounts) == before {
			return live
		}
	}
}

func (l *ledger) settleCPU(live map[int]stat) span[jiffies] {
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
		inherited := s.children - a.children - e.counted
		if inherited < 0 {
			inherited = 0
			doubt += e.recent
		}
		a.recent = s.self - a.self + inherited
		a.self, a.children, a.parent = s.self, s.children, s.parent
		used += a.recent
	}
	return span[jiffies]{used, used + doubt}
}

// heir returns a's nearest live ancestor in the ledger, or 0.
func (l *ledger) heir(a *account, live map[int]stat) int {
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
func (l *ledger) settleMemory(live map[int]stat) span[int64] {
	var now span[int64]
	for pid, a := range l.accounts {
		// An exiting process shows no memory while its pages are still being
		// freed, which for a large one takes many ticks.
		if m, ok := l.proc.anonymous(pid); ok {
			a.memory = m
			now.low += a.memory
		} else if live[pid].ended {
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
