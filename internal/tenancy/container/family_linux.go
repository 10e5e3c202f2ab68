package container

import (
	"slices"

	"github.com/prometheus/procfs"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// excludeExisting notes that no process alive now is a member.
func (f *family) excludeExisting() {
	f.mu.Lock()
	defer f.mu.Unlock()
	all, _ := procfs.AllProcs() // without the list, search reads them all
	f.strangers = make(map[int]bool, len(all))
	for _, p := range all {
		f.strangers[p.PID] = true
	}
}

// search finds the members among all processes. It takes a stranger's pid to be
// the same stranger's for as long as every look finds it in use, so call it
// more often than pids wrap around.
func (f *family) search() []member {
	f.mu.Lock()
	defer f.mu.Unlock()
	all, err := procfs.AllProcs()
	if err != nil {
		return nil // the process group is all there is to go by
	}
	strangers := make(map[int]bool, len(all))
	known := make(map[int]uint64, len(f.known))
	var members []member
	admit := func(s procfs.ProcStat) {
		known[s.PID] = s.Starttime
		// A process whose first thread has exited shows as a zombie too.
		if dead := (s.State == "Z" || s.State == "X") && s.NumThreads <= 1; !dead {
			members = append(members, member{s.PID, s.PPID, s.NumThreads})
		}
	}

	var unsure []procfs.ProcStat
	for _, p := range all {
		if f.strangers[p.PID] {
			strangers[p.PID] = true
			continue
		}
		s, err := p.Stat()
		switch {
		case err != nil: // it has exited
		case f.recognizes(s):
			admit(s)
		default:
			unsure = append(unsure, s)
		}
	}
	for before := 0; len(known) > before; {
		before = len(known)
		unsure = slices.DeleteFunc(unsure, func(s procfs.ProcStat) bool {
			_, descends := known[s.PPID]
			if descends {
				admit(s)
			}
			return descends
		})
	}
	for _, s := range unsure {
		strangers[s.PID] = true
	}
	f.known, f.strangers = known, strangers
	return members
}

func (f *family) recognizes(s procfs.ProcStat) bool {
	if started, ok := f.known[s.PID]; ok && started == s.Starttime {
		return true
	}
	if f.leader != 0 && s.Session == f.leader {
		return true
	}
	m, ok := mark.Of(procfs.DefaultMountPoint, s.PID)
	return ok && f.owns(m)
}
