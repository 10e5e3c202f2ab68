package rpc

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
)

const (
	// maxPatience keeps all tries of a call within the time for which servers
	// remember replies.
	maxPatience = 5 * time.Minute
	// firstContact is how long to try servers that have never answered: most
	// likely none is running, and a person is waiting to be told so.
	firstContact = 5 * time.Second
)

var errClosed = fault.Newf(fs.ErrClosed, "the client has been closed")

// Leader is a connection to whichever server leads the cluster. It repeats a
// call that fails with fault.ErrUnavailable, at each server in turn; a repeated
// call takes effect once.
type Leader struct {
	conns    []*grpc.ClientConn
	patience time.Duration
	current  atomic.Uint32
	reached  atomic.Bool
	closed   atomic.Bool
}

// DialLeader returns a connection that repeats each call for up to patience.
func DialLeader(cred *auth.Credential, patience time.Duration) (*Leader, error) {
	l := &Leader{patience: min(patience, maxPatience)}
	for _, addr := range cred.Servers() {
		conn, err := Dial(cred, addr, auth.Server, "")
		if err != nil {
			return nil, errors.Join(fmt.Errorf("server address %q: %w", addr, err), l.Close())
		}
		l.conns = append(l.conns, conn)
	}
	return l, nil
}

// Close ends all calls, which then fail with fs.ErrClosed.
func (l *Leader) Close() error {
	if l.closed.Swap(true) {
		return errClosed
	}
	var errs []error
	for _, conn := range l.conns {
		errs = append(errs, conn.Close())
	}
	return errors.Join(errs...)
}

// Invoke implements grpc.ClientConnInterface.
func (l *Leader) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	ctx = metadata.AppendToOutgoingContext(ctx, callHeader, rand.Text())
	return l.retry(ctx, func(conn *grpc.ClientConn) error {
		return conn.Invoke(ctx, method, req, reply, opts...)
	})
}

// NewStream implements grpc.ClientConnInterface. Only the opening is repeated.
func (l *Leader) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (stream grpc.ClientStream, err error) {
	err = l.retry(ctx, func(conn *grpc.ClientConn) (err error) {
		stream, err = conn.NewStream(ctx, desc, method, opts...)
		return err
	})
	return stream, err
}

func (l *Leader) retry(ctx context.Context, try func(*grpc.ClientConn) error) error {
	began := time.Now()
	for wait := backoff.For(l.patience); ; {
		i := l.current.Load()
		err := try(l.conns[i])
		if errors.As(err, new(unreachable)) {
			if l.closed.Load() {
				return errClosed
			}
			l.current.CompareAndSwap(i, (i+1)%uint32(len(l.conns)))
			if !l.reached.Load() && time.Since(began) > firstContact {
				return fmt.Errorf("%w; is the server running?", err)
			}
		} else {
			l.reached.Store(true)
		}
		if !errors.Is(err, fault.ErrUnavailable) {
			return err
		}
		if !wait.Wait(ctx) {
			if ctx.Err() != nil {
				return fmt.Errorf("%w (%w)", context.Cause(ctx), err)
			}
			return err
		}
	}
}
