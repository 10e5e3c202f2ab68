package container

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/fallow/fallow/internal/tenancy/cgroup"
	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

const shell = "/bin/sh"

// The descriptors of a process at its start, after the gate (3) and the line on
// which it says that it is ready (4). A shell can name none above 9.
const (
	firstDoor  = 5
	firstExtra = firstDoor + cgroup.MaxDoors
)

// A launch says how to start a process.
type launch struct {
	args, env []string
	stdio     [3]*os.File
	extra     []*os.File // from descriptor firstExtra on
	mark      mark.Mark
	uid       int
	fence     *fence // nil for none
	limits    cgroup.Limits
	maxFile   int64 // bytes; 0 for no limit
	lower     bool  // whether to put it last in line for CPU and disk
}

// prologue returns a script that takes the mark and the limits, joins a cgroup
// through each door, says so, and waits at the gate before it becomes its
// arguments. If the agent dies first, the gate closes and those never run.
func (l *launch) prologue(doors int, enforced bool) string {
	var s strings.Builder
	fmt.Fprintf(&s, "{ umask 077; ulimit -m %d; echo 1000 >/proc/self/oom_score_adj; ", l.mark)
	if l.maxFile > 0 {
		fmt.Fprintf(&s, "ulimit -f %d; ", l.maxFile/512+1)
	}
	if !enforced && l.limits.Processes > 0 && l.uid != sameUser {
		// This holds a fork bomb until the next poll. It is a last resort, since it
		// counts all of the job's tasks, and their zombies. Shells differ in its name.
		fmt.Fprintf(&s, "ulimit -u %d || ulimit -p %[1]d; ", l.limits.Processes*(runtime.NumCPU()+1))
	}
	s.WriteString("} 2>/dev/null\n")
	for fd := firstDoor; fd < firstDoor+doors; fd++ {
		fmt.Fprintf(&s, "echo 0 >&%d && exec %[1]d>&- && ", fd)
	}
	s.WriteString(`echo >&4 && read -r _ <&3 && exec "$@" 3<&- 4>&-`)
	return s.String()
}

// A process is the first of a command or a helper, and the leader of its session.
type process struct {
	cmd      *exec.Cmd
	gate     *os.File
	group    *cgroup.Group
	limits   cgroup.Limits
	family   *family
	lifeline *lifeline

	sessionLowered bool
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// spawn starts a process and confines it while it waits at the gate, alone and
// with none of the command run. The caller must release or abandon it.
func (c *Container) spawn(l launch) (*process, error) {
	group, err := c.runtime.tree.New(fmt.Sprint(c.runtime.spawned.Add(1)), l.limits)
	if err != nil {
		return nil, err
	}
	p := &process{group: group, limits: l.limits, lifeline: c.runtime.lifeline, sessionLowered: !l.lower}
	if group.Enforces() {
		p.family = &family{group: group}
	} else {
		p.family = newFamily(func(found mark.Mark) bool { return found == l.mark })
		p.family.excludeExisting()
	}
	if err := p.start(l, c.Dir()); err != nil {
		return nil, errors.Join(err, group.Remove())
	}
	p.family.leader = p.pid()
	if err := p.lifeline.add(p.pid()); err != nil {
		return nil, errors.Join(err, p.abandon())
	}
	if l.lower {
		p.lowerSession()
		lowerPriority(p.pid())
	}
	return p, nil
}

func (p *process) start(l launch, dir string) error {
	doors, err := p.group.Doors()
	if err != nil {
		return err
	}
	defer closeAll(doors)
	p.cmd = exec.Command(shell, append([]string{"-c", l.prologue(len(doors), p.group.Enforces()), "sh"}, l.args...)...)
	p.cmd.Dir, p.cmd.Env = dir, l.env
	if l.stdio[0] != nil {
		p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = l.stdio[0], l.stdio[1], l.stdio[2]
	}
	p.cmd.ExtraFiles = slices.Concat(doors, make([]*os.File, cgroup.MaxDoors-len(doors)), l.extra)
	p.cmd.SysProcAttr = l.attributes()
	p.gate, err = startGated(p.cmd, l.start)
	return l.explain(err)
}

func (l *launch) attributes() *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Setsid: true}
	if l.uid != sameUser {
		attributes.Credential = &syscall.Credential{Uid: uint32(l.uid), Gid: uint32(l.uid)}
	}
	return attributes
}

// start starts cmd behind l's fence, if any, with its working folder for its own.
func (l *launch) start(cmd *exec.Cmd) error {
	if l.fence == nil {
		return startConfined(cmd, nil)
	}
	return startConfined(cmd, append(l.fence.openings(), grant{cmd.Dir, everything}))
}

// explain adds to the error of a start, if any.
func (l *launch) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case l.uid != sameUser && (errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL)):
		return fmt.Errorf("starting the command as user %d: %w; where root cannot change user, run the agent as an ordinary one", l.uid, err)
	}
	return fmt.Errorf("starting the command: %w", err)
}

// startGated starts a script with start, and returns once the script has
// written a line to descriptor 4. What is written to the returned pipe, the
// script reads from descriptor 3. Any cmd.ExtraFiles follow those two.
func startGated(cmd *exec.Cmd, start func(*exec.Cmd) error) (*os.File, error) {
	theirGate, gate, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	ready, theirReady, err := os.Pipe()
	if err != nil {
		closeAll([]*os.File{theirGate, gate})
		return nil, err
	}
	defer closeAll([]*os.File{ready})
	cmd.ExtraFiles = append([]*os.File{theirGate, theirReady}, cmd.ExtraFiles...)
	err = start(cmd)
	closeAll(cmd.ExtraFiles[:2])
	if err != nil {
		return nil, errors.Join(err, gate.Close())
	}
	if _, err := io.ReadFull(ready, make([]byte, 1)); err != nil {
		return nil, errors.Join(fmt.Errorf("%s ended at its start", shell), gate.Close(), cmd.Wait())
	}
	return gate, nil
}

// release lets the command run.
func (p *process) release() {
	_, _ = p.gate.WriteString("\n") // if the process has died, Wait says how
	_ = p.gate.Close()
}

// abandon ends a process that is still at the gate.
func (p *process) abandon() error {
	_ = p.gate.Close()
	_ = p.cmd.Wait() // it exits with a failure, as asked
	p.lifeline.remove(p.pid())
	return p.group.Remove()
}

// kill ends the process and all that it started.
func (p *process) kill() error {
	defer p.lifeline.remove(p.pid())
	p.group.StopForks()
	return errors.Join(p.family.kill(), p.group.Remove())
}

// lowerSession gives the process's session the least weight, if that is still
// to do.
func (p *process) lowerSession() {
	p.sessionLowered = p.sessionLowered || lowerAutogroup(p.pid())
}
