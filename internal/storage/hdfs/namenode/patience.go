package namenode

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
)

const (
	// patience outlasts an election, since some clients give up once every server has said that it
	// is a standby. After that, one that is cut off from the leader sends them on to the next.
	patience = 10 * time.Second
	// maxPause is how long a call waits for a move, before its client is told to ask again.
	maxPause = 50 * time.Second
)

// patient repeats the calls that may yet succeed.
type patient struct{ grpc.ClientConnInterface }

func (p patient) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	began, wait := time.Now(), backoff.For(patience)
	for {
		err := p.ClientConnInterface.Invoke(ctx, method, req, reply, opts...)
		switch {
		case !errors.Is(err, fault.ErrUnavailable):
			return err
		case !errors.Is(err, fault.ErrMoving) && !rpc.Doubted(ctx):
			ctx = rpc.Doubt(ctx)
		case errors.Is(err, fault.ErrMoving) && time.Since(began)+patience < maxPause:
			wait.Prolong(patience)
		}
		if !wait.Wait(ctx) {
			return err
		}
	}
}
