package runner

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/copier"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// A worker collects garbage so as to stay within its task's memory, of which its
// program takes programSize. Its buffers may need leastHeap however little that is.
const (
	programSize = 32 << 20
	leastHeap   = 64 << 20
)

// A shift is a worker's part in one attempt.
type shift struct {
	*worker
	*begin
	task      wire.Task
	pieces    chan []byte
	succeeded chan struct{}
	reader    input.Reader

	log               log
	stderr            tail
	counters          counters
	bytesIn, bytesOut int64
	stored            []stored
	final             bool
}

// serve sees the attempt to its end, and reports whether it has succeeded.
func (s *shift) serve(ctx context.Context) bool {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	done := make(chan error)
	go func() { done <- s.run(ctx, abort) }()
	// A quiet log is sent promptly, a chatty one in ever larger pieces.
	for interval := 100 * time.Millisecond; ; {
		select {
		case err := <-done:
			if err != nil && ctx.Err() != nil {
				err = context.Cause(ctx)
			}
			s.report(report{Log: s.log.rest(), Outcome: s.outcome(err)})
			return err == nil
		case <-time.After(interval):
			if text := s.log.take(); len(text) > 0 {
				s.report(report{Log: text})
				interval = min(2*interval, 5*time.Second)
			}
		}
	}
}

func (s *shift) outcome(err error) *outcome {
	o := &outcome{BytesIn: s.bytesIn, BytesOut: s.bytesOut, StderrTail: s.stderr.lines(), Counters: s.counters.counts, Stored: s.stored, Final: s.final}
	if err != nil && !errors.Is(err, errAbandoned) {
		o.Error, o.Unavailable = err.Error(), errors.Is(err, fault.ErrUnavailable)
	}
	if lost, ok := errors.AsType[*lostInput](err); ok {
		o.LostInput = lost.path
	}
	return o
}

func (s *shift) run(ctx context.Context, abort func(error)) error {
	if err := errors.Join(proto.Unmarshal(s.Task, &s.task), s.join(s.begin)); err != nil {
		return err
	}
	if s.task.Program != nil {
		return s.query(ctx)
	}
	debug.SetMemoryLimit(max(s.task.Resources.GetMemory()*3/4-programSize, leastHeap))
	if s.task.CopyTo == copier.InPlace { // these have no command
		n, err := copier.Convert(ctx, s.files, s.task.Pieces, &s.log)
		s.bytesIn, s.bytesOut = n, n
		return err
	} else if s.task.CopyTo != "" {
		n, err := copier.Copy(ctx, s.files, s.task.Pieces, s.task.CopyTo, s.task.JobNumber)
		s.bytesIn, s.bytesOut = n, n
		return err
	}
	s.reader.Format, s.counters.log = formatOf(&s.task), io.MultiWriter(&s.log, &s.stderr)
	out := s.openOutput(ctx)
	defer out.abort()
	if err := errors.Join(s.ship(ctx), s.fetchBroadcast(ctx)); err != nil {
		return err
	}

	var stdout io.Writer = out
	if len(s.task.Sinks) == 0 {
		stdout = &s.log
	}
	stdin := func(ctx context.Context, w io.Writer) error { return s.writeInput(ctx, counter{w, &s.bytesIn}) }
	if err := s.pump(ctx, abort, stdin, counter{stdout, &s.bytesOut}); err != nil {
		return err
	}
	for _, sink := range out {
		err := sink.combine(func(sorted func(io.Writer) error, combined io.Writer) error {
			return s.pump(ctx, abort, func(_ context.Context, w io.Writer) error { return sorted(w) }, combined)
		})
		if err != nil {
			return err
		}
	}
	var err error
	s.stored, err = out.close()
	return err
}

// pump moves the next command's data, until it has succeeded.
func (s *shift) pump(ctx context.Context, abort func(error), stdin func(context.Context, io.Writer) error, stdout io.Writer) error {
	pump, err := container.NextPump()
	if err != nil {
		return err
	}
	defer pump.Close()
	s.report(report{Ready: true})
	pump.Start(ctx, abort, func(ctx context.Context, w io.Writer) error {
		err := stdin(ctx, w)
		if err == nil {
			s.report(report{Fed: true})
		}
		return err
	}, stdout, &s.counters)
	select {
	case <-s.succeeded:
	case <-ctx.Done():
	}
	pump.Finish()
	s.counters.flush()
	return context.Cause(ctx)
}

func (s *shift) fetchBroadcast(ctx context.Context) error {
	if len(s.task.Broadcast) == 0 {
		return nil
	}
	// The folder keeps others out; the task may be another user than we are.
	f, err := os.OpenFile(filepath.Join(s.Scratch, broadcastFile), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	return errors.Join(f.Chmod(0o444), s.writeFiles(ctx, counter{f, &s.bytesIn}, s.task.Broadcast), f.Close())
}

type counter struct {
	io.Writer
	n *int64
}

func (c counter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	*c.n += int64(n)
	return n, err
}
