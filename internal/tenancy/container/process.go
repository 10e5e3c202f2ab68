package container

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

const shell = "/bin/sh"

// prologue takes the mark $1, says so on descriptor 4, and waits at the gate,
// descriptor 3, before it becomes the command $2. If the agent dies first, the
// gate closes and the command never runs.
const prologue = `{ ulimit -m "$1"; echo 1000 >/proc/self/oom_score_adj; } 2>/dev/null
echo >&4 && read -r _ <&3 && exec ` + shell + ` -c -- "$2" sh 3<&- 4>&-`

// A process is a command's first process, the leader of its session.
type process struct {
	cmd      *exec.Cmd
	gate     *os.File
	family   *family
	lifeline *lifeline

	sessionLowered bool
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// spawn starts a process and confines it while it waits at the gate, alone and
// with none of the command run. The caller must release or abandon it.
func (c *Container) spawn(command string, env []string, stdio []*os.File) (*process, error) {
	m := c.runtime.mark.Container(c.number)
	cmd := exec.Command(shell, "-c", prologue, "sh", fmt.Sprint(m), command)
	cmd.Dir = c.Dir()
	var err error
	if cmd.Env, err = environment(c.runtime.path, c.Dir(), env); err != nil {
		return nil, err
	}
	if stdio != nil {
		cmd.Stdin, cmd.Stdout, cmd.Stderr = stdio[0], stdio[1], stdio[2]
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if c.uid != sameUser {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(c.uid), Gid: uint32(c.uid)}
	}

	p := &process{cmd: cmd, lifeline: c.runtime.lifeline}
	p.family = newFamily(func(found mark.Mark) bool { return found == m })
	p.family.excludeExisting()
	if p.gate, err = startGated(cmd, startConfined); err != nil {
		if c.uid != sameUser && (errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL)) {
			return nil, fmt.Errorf("starting the command as user %d: %w; where root cannot change user, run the agent as an ordinary one", c.uid, err)
		}
		return nil, fmt.Errorf("starting the command: %w", err)
	}
	p.family.leader = p.pid()
	if err := p.lifeline.add(p.pid()); err != nil {
		p.abandon()
		return nil, err
	}
	p.lowerSession()
	lowerPriority(p.pid())
	return p, nil
}

// startGated starts a script with start, and returns once the script has
// written a line to descriptor 4. What is written to the returned pipe, the
// script reads from descriptor 3.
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
	cmd.ExtraFiles = []*os.File{theirGate, theirReady}
	err = start(cmd)
	closeAll(cmd.ExtraFiles)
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
func (p *process) abandon() {
	_ = p.gate.Close()
	_ = p.cmd.Wait() // it exits with a failure, as asked
	p.lifeline.remove(p.pid())
}

// kill ends the process and all that it started.
func (p *process) kill() error {
	defer p.lifeline.remove(p.pid())
	return p.family.kill()
}

// lowerSession gives the process's session the least weight, if that is still
// to do.
func (p *process) lowerSession() {
	p.sessionLowered = p.sessionLowered || lowerAutogroup(p.pid())
}
