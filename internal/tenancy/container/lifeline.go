package container

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

// watcher reads lines that each list the agent's process groups. When the agent
// is gone it kills the last list, and then whatever has a limit above $2 and up
// to $3: a mark of this agent's containers. It takes the agent's own mark, $1,
// so that a restarted agent kills it before it can mistake new tasks for old.
// Last, it empties and removes the cgroups that its other arguments name.
const watcher = `ulimit -m "$1"
echo >&4
while read -r line <&3; do groups=$line; done
for group in $groups; do kill -9 "-$group"; done
marked() {
	grep '^Max resident set  *[0-9]' /dev/null /proc/[0-9]*/limits |
	while read -r file _ _ limit _; do
		file=${file#/proc/}
		[ "$limit" -gt "$1" ] && [ "$limit" -le "$2" ] && echo "${file%%/*}"
	done
}
round=0
while pids=$(marked "$2" "$3"); [ -n "$pids" ] && [ $((round += 1)) -le 20 ]; do kill -9 $pids; done
shift 3
for tree; do
	round=0
	until rmdir "$tree"/*/; rmdir "$tree" || [ ! -d "$tree" ] || [ $((round += 1)) -gt 300 ]; do
		kill -9 $(cat "$tree"/cgroup.procs "$tree"/*/cgroup.procs | grep -vx 0)
		sleep 0.1
	done
done
exit 0`

// A lifeline is a pipe to a small shell that kills the agent's tasks when the
// pipe closes, as it does however the agent dies. The shell is outside every
// container, so throttling one does not stop it.
type lifeline struct {
	mark    mark.Mark
	cgroups []string

	mu     sync.Mutex
	cmd    *exec.Cmd
	pipe   *os.File
	groups []int
}

func newLifeline(m mark.Mark, cgroups []string) (*lifeline, error) {
	l := &lifeline{mark: m, cgroups: cgroups}
	return l, l.start()
}

func (l *lifeline) start() error {
	cmd := exec.Command(shell, "-c", watcher, "lifeline",
		fmt.Sprint(l.mark), fmt.Sprint(l.mark.Bytes()), fmt.Sprint(l.mark.Container(math.MaxUint16).Bytes()))
	cmd.Args = append(cmd.Args, l.cgroups...)
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + searchPath(os.Getenv("PATH"), false)}
	// In its own session it survives a signal to the agent's whole group.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := startGated(cmd, (*exec.Cmd).Start)
	if err != nil {
		return fmt.Errorf("starting the process that ends tasks if the agent dies: %w", err)
	}
	l.cmd, l.pipe = cmd, pipe
	return nil
}

// add puts a process group under the lifeline, replacing the shell if someone
// has killed or stopped it.
func (l *lifeline) add(group int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.groups = append(l.groups, group)
	if l.send() == nil {
		return nil
	}
	l.discard()
	if err := l.start(); err != nil {
		return err
	}
	return l.send()
}

func (l *lifeline) remove(group int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.groups = slices.DeleteFunc(l.groups, func(g int) bool { return g == group })
	if l.send() != nil {
		l.discard() // its list is stale; the next add replaces it
	}
}

func (l *lifeline) send() error {
	if l.cmd == nil {
		return os.ErrClosed
	}
	if err := l.pipe.SetWriteDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	_, err := fmt.Fprintln(l.pipe, strings.Trim(fmt.Sprint(l.groups), "[]"))
	return err
}

// discard ends the shell without letting it act.
func (l *lifeline) discard() {
	if l.cmd == nil {
		return
	}
	_ = l.cmd.Process.Kill() // it may be dead already
	_ = l.cmd.Wait()
	_ = l.pipe.Close()
	l.cmd, l.pipe = nil, nil
}

// close is for when no container is left.
func (l *lifeline) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.discard()
}
