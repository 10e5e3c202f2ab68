package container

import (
	"fmt"
	"os"
)

// Pipes join a command's standard input, output and error to its helper.
type Pipes struct {
	command, helper []*os.File // by the command's descriptor numbers
}

// NewPipes returns pipes for one Run. The caller must close them.
func (c *Container) NewPipes() (*Pipes, error) {
	p := new(Pipes)
	for fd := range 3 {
		helper, command, err := os.Pipe()
		if err == nil {
			if fd == 0 {
				helper, command = command, helper
			}
			p.helper, p.command = append(p.helper, helper), append(p.command, command)
			// Opening /dev/stderr and its like checks the pipe's owner.
			err = givePipe(command, c.uid)
		}
		if err != nil {
			p.Close()
			return nil, fmt.Errorf("making the command's pipes: %w", err)
		}
	}
	return p, nil
}

// Input returns the pipe of the command's input, for an agent that writes some of
// that itself.
func (p *Pipes) Input() *os.File { return p.helper[0] }

// Unread returns how much of its input the command has yet to read, or 0 if the
// system does not say.
func (p *Pipes) Unread() (n int64) {
	if raw, err := p.Input().SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { n = unread(int(fd)) }) // which fails only if it is closed
	}
	return n
}

// EndInput lets the command see the end of its input. Until then the agent holds
// that pipe open, so that a helper's death cannot pass for the end.
func (p *Pipes) EndInput() { closeAll(p.helper[:1]) }

// Close closes the agent's copies of the pipes.
func (p *Pipes) Close() {
	closeAll(p.command)
	closeAll(p.helper)
}

// closeAll closes pipes, which have nothing to flush and may be closed already.
func closeAll(pipes []*os.File) {
	for _, f := range pipes {
		_ = f.Close()
	}
}
