package client

import (
	"context"
	"errors"
	"maps"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// A writer steers clear of a node for shunFactor times as long as its failure
// took. In a small cluster a shunned node may cost a copy, so one that is cheap
// to try is soon tried again.
const (
	shunFactor   = 10
	shortestShun = time.Second
	longestShun  = time.Minute
)

// maxSending bounds the segments that a client has on their way. With many more,
// its own writers would make healthy nodes look frozen to each other.
const maxSending = 64

// An ending is what a commit does besides recording data.
type ending int

const (
	carryOn ending = iota
	publish
	closeFile
)

// A sender makes a writer's bytes durable, one segment at a time.
type sender struct {
	ctx      context.Context
	c        *Client
	lease    *wire.Lease
	size     int64 // committed
	anew     bool  // the last block cannot grow
	shunned  map[string]shunning
	steering steering
	shards   [][]byte // of the last coded segment, to be reused
}

type shunning struct {
	until time.Time
	full  bool
}

func newSender(ctx context.Context, c *Client, opened *wire.Opened) *sender {
	return &sender{ctx: ctx, c: c, lease: opened.Lease, size: opened.Size, shunned: map[string]shunning{}, steering: steering{tail: &c.tail}}
}

// send stores and commits data. The server says where each part goes; when a
// node fails or is stuck, the part is sent again to wherever the server says next.
func (s *sender) send(data []byte, then ending) error {
	if len(data) == 0 {
		return s.commit(0, then)
	}
	maps.DeleteFunc(s.shunned, func(_ string, why shunning) bool { return time.Now().After(why.until) })
	for wait := backoff.For(s.c.patience); len(data) > 0; {
		a, err := s.allocate(len(data), then == closeFile)
		if err != nil {
			return err
		}
		route := routeOf(a)
		if !s.steering.accept(route) {
			s.steering.tries++
			continue
		}
		part, end := data[:a.Length], carryOn
		if len(part) == len(data) {
			end = then
		}
		var checksums []uint32
		if a.Coding != nil {
			if checksums, err = s.encode(a, part); err != nil {
				return err
			}
		}
		select {
		case s.c.slots <- struct{}{}:
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		}
		began := time.Now()
		gaveUp, err := s.steering.watch(s.ctx, route, a.Length, func(ctx context.Context, w *watcher) error {
			if a.Coding != nil {
				return s.uploadShards(ctx, a, w)
			}
			return s.upload(ctx, a.Pipeline, part, w.acks(0))
		})
		<-s.c.slots
		if gaveUp || route.rebuilds() {
			s.steering.tries++
		}
		if gaveUp {
			continue
		}
		if err == nil {
			err = s.commit(a.Gen, end, checksums...)
		}
		if err == nil {
			s.steering.advance(route)
			data, s.size, s.anew, wait = data[len(part):], s.size+a.Length, false, backoff.For(s.c.patience)
			continue
		}

		if hop, ok := errors.AsType[*transfer.HopError](err); ok {
			s.blame(hop, time.Since(began))
		} else if !errors.Is(err, fault.ErrStale) {
			return err
		}
		if !wait.Wait(s.ctx) {
			if s.ctx.Err() != nil {
				return context.Cause(s.ctx)
			}
			return fault.Newf(ErrUnavailable, "no node has taken the data in %v; the last failure was %v", s.c.patience, err)
		}
	}
	return nil
}

// blame shuns a node that has failed, unless it may well take the next try.
func (s *sender) blame(hop *transfer.HopError, took time.Duration) {
	switch {
	case errors.Is(hop, fault.ErrCrowded):
	case errors.Is(hop, ErrNoSpace) && !s.anew:
		s.anew = true // a new block can go to another of its disks
	default:
		s.shun(hop, took)
	}
}

// shun avoids a node for the rest of this segment at least.
func (s *sender) shun(hop *transfer.HopError, took time.Duration) {
	period := min(max(shunFactor*took, shortestShun), longestShun)
	s.shunned[hop.Node] = shunning{time.Now().Add(period), errors.Is(hop, ErrNoSpace)}
}

func (s *sender) allocate(length int, last bool) (*wire.Allocation, error) {
	req := &wire.AllocateRequest{Lease: s.lease, Offset: s.size, Length: int64(length), Near: s.c.node, Anew: s.anew}
	for node, why := range s.shunned {
		if why.full {
			req.Full = append(req.Full, node)
		} else {
			req.Failed = append(req.Failed, node)
		}
	}
	s.steering.ask(req, last)
	a, err := s.c.files.Allocate(s.ctx, req)
	if err == nil && (a.Length <= 0 || a.Length > req.Length || len(a.Pipeline)+len(a.Shards) == 0 || len(a.Shards) != a.Coding.Scheme().Shards()) {
		err = errors.New("the server's allocation makes no sense")
	}
	return a, err
}

func (s *sender) upload(ctx context.Context, pipeline []*wire.Peer, data []byte, acked func(transfer.Ack)) error {
	u, err := s.c.data.Upload(ctx, pipeline, acked)
	if err != nil {
		return err
	}
	if _, err := u.Write(data); err != nil {
		u.Abort()
		return err
	}
	return u.Finish()
}

// encode codes data into s.shards, and returns their checksums.
func (s *sender) encode(a *wire.Allocation, data []byte) (checksums []uint32, err error) {
	if s.shards, err = a.Coding.Scheme().Encode(data, s.shards); err != nil {
		return nil, err
	}
	for i, target := range a.Shards {
		checksums = append(checksums, erasure.Checksum(target.Checksum, s.shards[i]))
	}
	return checksums, nil
}

// uploadShards sends s.shards side by side.
func (s *sender) uploadShards(ctx context.Context, a *wire.Allocation, w *watcher) error {
	uploads, ctx := errgroup.WithContext(ctx)
	started := 0
	for i, target := range a.Shards {
		if target.Peer == nil {
			continue
		}
		node := started
		started++
		uploads.Go(func() error {
			defer w.done(node)
			return s.upload(ctx, []*wire.Peer{target.Peer}, s.shards[i], w.acks(node))
		})
	}
	return uploads.Wait()
}

func (s *sender) commit(gen uint64, then ending, checksums ...uint32) error {
	_, err := s.c.files.Commit(s.ctx, &wire.CommitRequest{Lease: s.lease, Gen: gen, Publish: then == publish, Close: then == closeFile, Checksums: checksums})
	return err
}

func (s *sender) abort() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.ctx), abortTimeout)
	defer cancel()
	_, _ = s.c.files.Abort(ctx, s.lease)
}
