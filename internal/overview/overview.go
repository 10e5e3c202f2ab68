// Package overview answers operators' calls at a router. It asks every subcluster, or the one
// that the caller has named, and merges what they say. A reply names those that are down.
package overview

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/census"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/wire"
)

// slowest is how long a subcluster that sends heartbeats may take to answer.
const slowest = time.Minute

// A part is one subcluster's reply.
type part[T any] struct {
	subcluster string
	reply      T
}

// scope returns the subclusters that ctx's call is about.
func scope(ctx context.Context, s *federation.Session) ([]string, error) {
	name := rpc.Scope(ctx)
	if name == "" {
		return s.Table().Names(), nil
	}
	_, err := s.Table().Subcluster(name)
	return []string{name}, err
}

// gather asks the subclusters of ctx's call, for its caller. It fails if one refuses, or
// if none answers.
func gather[T any](ctx context.Context, s *federation.Session, ask func(context.Context, grpc.ClientConnInterface) (T, error)) (parts []part[T], absent []*wire.Absence, err error) {
	names, err := scope(ctx, s)
	if err != nil {
		return nil, nil, err
	}
	replies, errs := federation.Each(names, func(name string) (T, error) {
		ctx, cancel := whileUp(ctx, s, name)
		defer cancel()
		reply, err := ask(ctx, s.Relay(name))
		if err != nil && ctx.Err() != nil { // which a stream would not put down to the subcluster
			err = fault.Newf(fault.ErrUnavailable, "the subcluster %s is unavailable: %v", name, context.Cause(ctx))
		}
		return reply, err
	})
	for i, name := range names {
		switch {
		case errs[i] == nil:
			parts = append(parts, part[T]{name, replies[i]})
		case errors.Is(errs[i], fault.ErrUnavailable):
			absent = append(absent, &wire.Absence{Subcluster: name, Reason: errs[i].Error()})
		default:
			return nil, nil, errs[i]
		}
	}
	if len(parts) == 0 {
		return nil, nil, errs[0]
	}
	return parts, absent, nil
}

// whileUp returns a context that ends soon after a subcluster's heartbeats do. Some calls take
// long, so time alone would not tell one that is busy from one that hangs.
func whileUp(ctx context.Context, s *federation.Session, subcluster string) (_ context.Context, stop func()) {
	if s.Leader(subcluster) == nil {
		return census.Brief(ctx, s, subcluster)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		defer cancel(fault.Newf(fault.ErrUnavailable, "it has not answered"))
		late := time.After(slowest)
		for news := s.News(); s.Leader(subcluster) != nil; news = s.News() {
			select {
			case <-news:
			case <-late:
				return
			case <-ctx.Done():
				return
			}
		}
	}()
	return ctx, func() {
		cancel(nil)
		<-watched
	}
}

// unary adapts a method of a client, such as wire.ClusterClient.Nodes, for gather.
func unary[C, Req, Reply any](client func(grpc.ClientConnInterface) C, call func(C, context.Context, Req, ...grpc.CallOption) (Reply, error), req Req,
) func(context.Context, grpc.ClientConnInterface) (Reply, error) {
	return func(ctx context.Context, conn grpc.ClientConnInterface) (Reply, error) {
		return call(client(conn), ctx, req)
	}
}
