package container

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
)

// A Hatch is how a helper that outlasts commands gets the pipes of each.
type Hatch struct{ ours, theirs *os.File }

// NewHatch returns a hatch for one Assist or Reside. The caller must close it.
func NewHatch() (*Hatch, error) {
	// Not every system can make sockets that no child inherits in one step.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, fmt.Errorf("making a socket for the helper: %w", err)
	}
	syscall.CloseOnExec(fds[0])
	syscall.CloseOnExec(fds[1])
	return &Hatch{os.NewFile(uintptr(fds[0]), "hatch"), os.NewFile(uintptr(fds[1]), "hatch")}, nil
}

// Pass gives the helper its end of pipes, of which the agent keeps only the input.
func (h *Hatch) Pass(pipes *Pipes) error {
	defer closeAll(pipes.helper[1:])
	var fds []int
	for _, f := range pipes.helper {
		// Fd would turn off the input's deadlines.
		raw, err := f.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) })
		}
		if err != nil {
			return err
		}
	}
	return syscall.Sendmsg(int(h.ours.Fd()), []byte{0}, syscall.UnixRights(fds...), nil, 0)
}

// Socket returns the agent's end, for a process that Reside has started. The caller must close it.
func (h *Hatch) Socket() (*net.UnixConn, error) { return socket(h.ours) }

// HatchSocket returns the end of a process that Reside has started.
func HatchSocket() (*net.UnixConn, error) {
	f := os.NewFile(firstExtra, "hatch")
	defer closeAll([]*os.File{f})
	return socket(f)
}

func socket(f *os.File) (*net.UnixConn, error) {
	conn, err := net.FileConn(f)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UnixConn), nil
}

// Close closes the agent's end. The other is closed once the process has it.
func (h *Hatch) Close() { closeAll([]*os.File{h.ours}) }

// NextPump waits, in a process that Assist has started, for the next command's
// pipes. The caller must close the pump.
func NextPump() (*Pump, error) {
	const pipes, fdSize = 3, 4
	control := make([]byte, syscall.CmsgSpace(pipes*fdSize))
	_, n, _, _, err := syscall.Recvmsg(firstExtra, make([]byte, 1), control, 0)
	if errors.Is(err, syscall.EINTR) {
		return NextPump()
	} else if err != nil {
		return nil, err
	}
	messages, err := syscall.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return nil, errors.Join(err, io.ErrUnexpectedEOF)
	}
	fds, err := syscall.ParseUnixRights(&messages[0])
	if err != nil || len(fds) != pipes {
		return nil, errors.Join(err, errors.New("the command's pipes have not all arrived"))
	}
	return newPump(fds)
}
