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

var (
	errClosed   = fault.Newf(fs.ErrClosed, "the client has been closed")
	errReplaced = fault.Newf(fault.ErrUnavailable, "the server that led the cluster has gone")
)

// Leader is a connection to whichever server leads the cluster. It repeats a
// call that fails with fault.ErrUnavailable or is overtaken by a new leader; a
// repeated call takes effect once. It adds the servers that it hears of to its
// credential, and renews that.
type Leader struct {
	lookout  *lookout
	renewer  renewer
	patience time.Duration
	closed   atomic.Bool
}

// DialLeader returns a connection, made on first use, that repeats each call
// for up to patience.
func DialLeader(cred *auth.Credential, patience time.Duration) (*Leader, error) {
	return DialSubcluster(cred, "", patience)
}

// DialSubcluster is DialLeader, but unless subcluster is empty, it passes over whatever
// answers at one of the addresses and is not a server of that one.
func DialSubcluster(cred *auth.Credential, subcluster string, patience time.Duration) (*Leader, error) {
	lookout, err := newLookout(cred, subcluster)
	if err != nil {
		return nil, err
	}
	l := &Leader{lookout: lookout, patience: min(patience, maxPatience)}
	l.renewer.start(l, cred)
	return l, nil
}

type patienceKey struct{}

// WithPatience returns ctx for calls that are repeated for so long, whatever their Leader's patience.
func WithPatience(ctx context.Context, patience time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, min(patience, maxPatience))
}

func (l *Leader) patienceFor(ctx context.Context) time.Duration {
	if patience, ok := ctx.Value(patienceKey{}).(time.Duration); ok {
		return patience
	}
	return l.patience
}

// Close ends all calls, which then fail with fs.ErrClosed.
func (l *Leader) Close() error {
	if l.closed.Swap(true) {
		return errClosed
	}
	l.renewer.stop()
	l.lookout.close()
	return nil
}

// Invoke implements grpc.ClientConnInterface.
func (l *Leader) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	if !relaysCall(ctx) {
		ctx = metadata.AppendToOutgoingContext(ctx, callHeader, rand.Text())
	}
	doubted := false
	return l.retry(ctx, func(r *reign) error {
		ctx, release := r.bind(ctx)
		defer release()
		if doubted {
			ctx = metadata.AppendToOutgoingContext(ctx, doubtHeader, "yes")
		}
		err := r.conn.Invoke(ctx, method, req, reply, opts...)
		doubted = doubted || !errors.Is(err, fault.ErrMoving)
		return err
	})
}

// NewStream implements grpc.ClientConnInterface. Only the opening is repeated.
// The stream breaks when its server no longer leads.
func (l *Leader) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (stream grpc.ClientStream, err error) {
	err = l.retry(ctx, func(r *reign) (err error) {
		ctx, release := r.bind(ctx)
		if stream, err = r.conn.NewStream(ctx, desc, method, opts...); err != nil {
			release()
			return err
		}
		stream = bound{stream, release}
		return nil
	})
	return stream, err
}

// bind returns a context that also ends with the reign.
func (r *reign) bind(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	unwatch := context.AfterFunc(r.ctx, func() { cancel(errReplaced) })
	return ctx, func() {
		unwatch()
		cancel(nil)
	}
}

type bound struct {
	grpc.ClientStream
	release func()
}

func (s bound) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if err != nil {
		s.release()
	}
	return err
}

// retry counts its patience from the first failure, since a call may have been under
// way for long by then. The pause of a migration does not try it at all, nor count
// towards maxPatience: that answer shows that the call has not taken effect.
func (l *Leader) retry(ctx context.Context, try func(*reign) error) error {
	began, patience := time.Now(), l.patienceFor(ctx)
	r, err := l.await(ctx, began)
	var failed time.Time
	var wait *backoff.Backoff
	for err == nil {
		l.renewer.renew(ctx, r)
		failure := try(r)
		if !errors.Is(failure, fault.ErrUnavailable) {
			return failure
		}
		if wait == nil {
			failed, wait = time.Now(), backoff.For(patience)
		}
		if errors.Is(failure, fault.ErrMoving) && patience > 0 {
			began, failed = time.Now(), time.Now()
			wait.Prolong(patience)
		}
		if r.ctx.Err() == nil && !wait.Wait(ctx) {
			return interrupted(ctx, failure)
		}
		if r, err = l.await(ctx, failed); err == nil && time.Since(began) > maxPatience {
			return interrupted(ctx, failure)
		}
	}
	return err
}

// await returns the current reign, or the next if there is none.
func (l *Leader) await(ctx context.Context, began time.Time) (*reign, error) {
	for {
		// A server would only hang up on it.
		if err := l.renewer.cred.Check(); err != nil {
			return nil, err
		}
		s := l.lookout.look()
		limit := l.patienceFor(ctx)
		if s.pending { // however impatient, a caller waits for a first connection
			limit = max(limit, firstContact)
		}
		if !s.answered {
			limit = min(limit, firstContact)
		}
		left := limit - time.Since(began)
		switch {
		case l.closed.Load():
			return nil, errClosed
		case s.reign != nil:
			return s.reign, nil
		case ctx.Err() != nil || !errors.Is(s.err, fault.ErrUnavailable) || left <= 0 && s.answered:
			return nil, interrupted(ctx, s.err)
		case left <= 0:
			return nil, fmt.Errorf("%w; is the server running?", s.err)
		}
		select {
		case <-s.news:
		case <-time.After(left):
		case <-ctx.Done():
		case <-l.lookout.ctx.Done():
		}
	}
}

func interrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)) {
		return fmt.Errorf("%w (%w)", context.Cause(ctx), err)
	}
	return err
}
