package runner

import (
	"context"
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// A feed joins an attempt's feeder to its command. The records go from the stream's
// buffer straight into the command's pipe.
type feed struct {
	*attempt
	*container.Pipes
	ctx     context.Context
	refused bool // the command has stopped reading
}

// startFeed feeds the command until stop is called. If the input breaks off it calls
// fail, and the command never sees an end.
func (a *attempt) startFeed(ctx context.Context, pipes *container.Pipes, fail func(error)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	f := &feed{attempt: a, Pipes: pipes, ctx: ctx}
	var feeding sync.WaitGroup
	feeding.Go(func() {
		switch err := a.feeder.Run(ctx, f); {
		case ctx.Err() != nil, f.refused:
		case err != nil:
			fail(err)
		default:
			a.box.tell(order{EndInput: true})
		}
	})
	return func() {
		cancel()
		_ = pipes.Input().SetWriteDeadline(time.Now()) // fails only if it is closed
		feeding.Wait()
	}
}

func (f *feed) Write(p []byte) (int, error) {
	n, err := f.Input().Write(p)
	f.fed += int64(n)
	f.refused = errors.Is(err, syscall.EPIPE) || errors.Is(err, os.ErrDeadlineExceeded)
	return n, err
}

func (f *feed) Fetch(p *wire.Piece) error {
	piece, err := proto.Marshal(p)
	if err != nil {
		return err
	}
	f.box.tell(order{Piece: piece})
	select {
	case <-f.copied:
		return nil
	case <-f.ctx.Done():
		return context.Cause(f.ctx)
	}
}
