package container

import (
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/fallow/fallow/internal/tenancy/cgroup"
	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// killPatience bounds the wait for killed processes to die. At idle priority
// they need a turn on a CPU to do so, and one stuck on a disk may never.
const killPatience = 30 * time.Second

// A family is a set of processes that are signalled and measured together:
// those in its cgroup or, where it has none, those in the leader's session,
// those with a mark that it owns, and the descendants of either. A process's
// user says nothing, since a job's other tasks share it.
type family struct {
	leader int // 0 if there is none
	group  *cgroup.Group
	owns   func(mark.Mark) bool

	mu        sync.Mutex
	known     map[int]uint64 // members' start times, which tell a reused pid
	strangers map[int]bool   // judged once, so that a look reads only new processes
}

// A member is a live process of a family. In a cgroup only its pid is looked up.
type member struct{ pid, parent, threads int }

func newFamily(owns func(mark.Mark) bool) *family { return &family{owns: owns} }

// members returns the family's live processes.
func (f *family) members() []member {
	if f.group == nil {
		return f.search()
	}
	var members []member
	for _, pid := range f.group.Processes() {
		members = append(members, member{pid: pid})
	}
	return members
}

// signalGroup reaches the leader's process group in one step, which no fork
// can slip through.
func (f *family) signalGroup(sig syscall.Signal) {
	if f.leader != 0 {
		_ = syscall.Kill(-f.leader, sig) // the group may be empty
	}
}

// pause stops or continues the family.
func (f *family) pause(on bool) {
	sig := syscall.SIGCONT
	if on {
		sig = syscall.SIGSTOP
	}
	f.signalGroup(sig)
	// A member outside the group may fork between a look and its signal.
	signalled := map[int]bool{}
	for range 4 {
		before := len(signalled)
		for _, m := range f.members() {
			if !signalled[m.pid] {
				signalled[m.pid] = true
				_ = syscall.Kill(m.pid, sig) // it may have exited
			}
		}
		if len(signalled) == before {
			return
		}
	}
}

// kill kills the family and waits until it is dead.
func (f *family) kill() error {
	deadline := time.Now().Add(killPatience)
	// Stop first and look before killing: a child whose parent has died can no
	// longer be known by descent.
	f.signalGroup(syscall.SIGSTOP)
	members := f.members()
	f.signalGroup(syscall.SIGKILL)
	const firstWait = 100 * time.Microsecond
	for wait := firstWait; ; wait = min(2*wait, 50*time.Millisecond) {
		for _, m := range members {
			_ = syscall.Kill(m.pid, syscall.SIGKILL) // it may have exited
		}
		if wait == firstWait {
			releaseMemory(members)
		}
		// One empty look proves little: a process that forks and exits during
		// it is missed, and so is its child.
		wasEmpty := len(members) == 0
		if !wasEmpty {
			time.Sleep(wait)
		}
		members = f.members()
		switch {
		case len(members) == 0 && wasEmpty:
			return nil
		case len(members) > 0 && time.Now().After(deadline):
			return fmt.Errorf("process %d is still there %v after it was killed", members[0].pid, killPatience)
		}
	}
}
