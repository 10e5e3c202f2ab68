package container

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"time"
)

// maxPipe is the most that an unprivileged process can make a pipe hold.
const maxPipe = 1 << 20

// streams are the pipes of a command's standard input, output and error.
type streams struct {
	ours, theirs []*os.File // by descriptor number
	endInput     context.CancelFunc
	copiers      sync.WaitGroup
}

func newStreams(uid int) (*streams, error) {
	s := new(streams)
	for fd := range 3 {
		ours, theirs, err := os.Pipe()
		if err != nil {
			s.close()
			return nil, err
		}
		if fd == 0 {
			ours, theirs = theirs, ours
		}
		s.ours, s.theirs = append(s.ours, ours), append(s.theirs, theirs)
		// Opening /dev/stderr and its like checks the pipe's owner.
		if err := givePipe(theirs, uid); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

// start begins to copy, once the command holds its ends of the pipes. A failure
// goes to abort.
func (s *streams) start(ctx context.Context, abort func(error), stdin func(context.Context, io.Writer) error, stdout, stderr io.Writer) {
	closeAll(s.theirs)
	ctx, s.endInput = context.WithCancel(ctx)
	s.copiers.Go(func() {
		in := &input{pipe: s.ours[0]}
		var err error
		if stdin != nil {
			err = stdin(ctx, in)
		}
		// Closing the pipe tells the command that its input is complete, so
		// input that broke off leaves it open until the command is dead.
		switch {
		case ctx.Err() != nil:
		case err != nil && !in.refused:
			abort(err)
		default:
			closeAll(s.ours[:1])
		}
	})
	s.copiers.Go(func() {
		if err := drain(stdout, s.ours[1]); err != nil {
			abort(err)
		}
	})
	s.copiers.Go(func() {
		if drain(stderr, s.ours[2]) != nil {
			_ = drain(nil, s.ours[2]) // a full pipe would stall the command
		}
	})
}

// finish delivers the output of a command that is dead. It does not wait for
// the pipes to close, since a process outside the container may hold them.
func (s *streams) finish() {
	s.endInput()
	for _, f := range s.ours {
		_ = f.SetDeadline(time.Now()) // fails only if f is closed
	}
	s.copiers.Wait()
}

func (s *streams) close() {
	closeAll(s.ours)
	closeAll(s.theirs)
}

// closeAll closes pipes, which have nothing to flush and may be closed already.
func closeAll(pipes []*os.File) {
	for _, f := range pipes {
		_ = f.Close()
	}
}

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

// drain copies pipe to w, which may be nil.
func drain(w io.Writer, pipe *os.File) error {
	if w == nil {
		w = io.Discard
	}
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
