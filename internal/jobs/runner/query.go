package runner

import (
	"context"
	"io"
	"runtime/debug"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/engine"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// A task of SQL has no command. Its worker does it all, and so runs as a command would:
// within the task's limits, and as a job's user.

// handOver passes an attempt's slices to its worker until stop is called.
func (a *attempt) handOver(ctx context.Context, fail func(error)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var feeding sync.WaitGroup
	feeding.Go(func() {
		// Until it has its other inputs, others can do more with a slice.
		select {
		case <-a.ready:
		case <-ctx.Done():
		}
		switch err := a.feeder.Run(ctx, &feed{attempt: a, ctx: ctx}); {
		case ctx.Err() != nil:
		case err != nil:
			fail(err)
		default:
			a.box.tell(order{EndInput: true})
		}
	})
	return func() {
		cancel()
		feeding.Wait()
	}
}

// runQuery returns when the worker has ended the attempt, or must be stopped.
func (a *attempt) runQuery(ctx context.Context, fail func(error)) error {
	a.passed <- nil
	if a.feeder != nil {
		defer a.handOver(ctx, fail)()
	}
	if <-ctx.Done(); a.answered.Load() {
		return nil
	}
	return context.Cause(ctx)
}

func (s *shift) query(ctx context.Context) (err error) {
	if s.engine == nil {
		debug.SetMemoryLimit(engine.Heap)
		if s.borrower.Socket, err = container.HatchSocket(); err != nil {
			return err
		} else if s.engine, err = engine.Open(ctx, s.Scratch, s.task.Resources); err != nil {
			return err
		}
	}
	defer s.borrower.GiveBack()
	ctx = transfer.WithShortcut(ctx, s.Node, func(_ context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
		if s.borrower.Read(body, req.Token, req.Offset, req.Length) != nil {
			return transfer.ErrDetour // where the node finds out what is wrong
		}
		return nil
	})
	result, err := s.engine.Run(ctx, engine.Task{
		Task: &s.task, Files: s.files, OpenEdge: s.openEdge,
		OpenPiece: func(ctx context.Context, p *wire.Piece) (input.File, error) { return openPiece(ctx, s.files, p) },
		Next:      s.supplier(),
	})
	s.bytesIn, s.bytesOut, s.final = result.BytesIn, result.BytesOut, engine.Final(err)
	s.counters.counts = map[string]int64{"rows": result.Rows}
	for _, k := range result.Stored {
		s.stored = append(s.stored, stored{k.Bytes, k.Samples, k.Enclosed != nil, k.Enclosed})
	}
	return err
}

// supplier returns a function that gives the next piece of the input, or io.EOF. A task
// that runs again has no stream, but the pieces that it consumed the first time.
func (s *shift) supplier() func(context.Context) (*wire.Piece, error) {
	if left := s.task.Pieces; s.task.Stream == 0 {
		return func(context.Context) (p *wire.Piece, err error) {
			if len(left) == 0 {
				return nil, io.EOF
			}
			p, left = left[0], left[1:]
			return p, nil
		}
	}
	more := report{Ready: true}
	return func(ctx context.Context) (*wire.Piece, error) {
		s.report(more)
		more = report{Copied: true}
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case encoded, open := <-s.pieces:
			if !open {
				return nil, io.EOF
			}
			p := new(wire.Piece)
			return p, proto.Unmarshal(encoded, p)
		}
	}
}
