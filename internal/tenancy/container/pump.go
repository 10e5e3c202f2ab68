package container

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
	"time"
)

// maxPipe is the most that an unprivileged process can make a pipe hold.
const maxPipe = 1 << 20

// A Pump is a helper's end of a command's Pipes.
type Pump struct {
	pipes    []*os.File // by the command's descriptor numbers
	endInput context.CancelFunc
	copiers  sync.WaitGroup
}

func newPump(fds []int) (*Pump, error) {
	p := new(Pump)
	for _, fd := range fds {
		// Only then can a deadline interrupt a read or a write.
		if err := syscall.SetNonblock(fd, true); err != nil {
			return nil, fmt.Errorf("opening the command's pipes: %w", err)
		}
		p.pipes = append(p.pipes, os.NewFile(uintptr(fd), "pipe"))
	}
	return p, nil
}

// Start begins to copy. stdin writes the command's input, which is complete when
// it returns nil. Once the command stops reading, writes fail with EPIPE; on
// Finish, stdin's context is cancelled; and after either, stdin's error is
// ignored. stdout and stderr are written from a goroutine each.
//
// If stdin fails or a write to stdout does, abort is called, and the command
// does not see the end of its input. A failing stderr loses only the rest of
// that stream.
func (p *Pump) Start(ctx context.Context, abort func(error), stdin func(context.Context, io.Writer) error, stdout, stderr io.Writer) {
	ctx, p.endInput = context.WithCancel(ctx)
	p.copiers.Go(func() {
		in := &input{pipe: p.pipes[0]}
		switch err := stdin(ctx, in); {
		case ctx.Err() != nil:
		case err != nil && !in.refused:
			abort(err)
		default:
			closeAll(p.pipes[:1])
		}
	})
	p.copiers.Go(func() {
		if err := drain(stdout, p.pipes[1]); err != nil {
			abort(err)
		}
	})
	p.copiers.Go(func() {
		if drain(stderr, p.pipes[2]) != nil {
			_ = drain(io.Discard, p.pipes[2]) // a full pipe would stall the command
		}
	})
}

// Finish delivers what the command has written, after which stdin, stdout and
// stderr are no longer in use. It does not wait for the pipes to close, since a
// process outside the container may hold them.
func (p *Pump) Finish() {
	p.endInput()
	for _, f := range p.pipes {
		_ = f.SetDeadline(time.Now()) // fails only if f is closed
	}
	p.copiers.Wait()
}

// Close closes the helper's copies of the pipes.
func (p *Pump) Close() { closeAll(p.pipes) }

// input remembers that the command stopped reading, so that this is known
// however the caller wraps the error. The caller's own broken connections
// also match EPIPE, and must not pass for it.
type input struct {
	pipe    *os.File
	refused bool
}

func (in *input) Write(p []byte) (int, error) {
	n, err := in.pipe.Write(p)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, os.ErrDeadlineExceeded) {
		in.refused = true
		err = &os.PathError{Op: "write", Path: "standard input", Err: syscall.EPIPE}
	}
	return n, err
}

func drain(w io.Writer, pipe *os.File) error {
	_, err := io.Copy(w, &output{pipe: pipe, left: maxPipe})
	return err
}

// output reads a pipe to its end or, once its deadline has passed, until it is
// empty.
type output struct {
	pipe *os.File
	left int // how much more to read after the deadline
}

func (o *output) Read(p []byte) (int, error) {
	n, err := o.pipe.Read(p)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return n, err
	}
	raw, err := o.pipe.SyscallConn()
	if err != nil {
		return 0, err
	}
	var readErr error
	if err := raw.Control(func(fd uintptr) { n, readErr = syscall.Read(int(fd), p[:min(len(p), o.left)]) }); err != nil {
		return 0, err
	}
	switch {
	case n == 0 || errors.Is(readErr, syscall.EAGAIN):
		return 0, io.EOF
	case readErr != nil:
		return 0, readErr
	}
	o.left -= n
	return n, nil
}
