package client

import (
	"context"
	"errors"
	"maps"
	"slices"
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
	// A crowd of transfers mostly passes, so a node is not shunned for one this soon.
	crowdWait = 10 * time.Second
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
	size     int64     // committed
	anew     bool      // the last block cannot grow
	failing  time.Time // since when the part under way has; zero if it has not
	shunned  map[string]shunning
	steering steering
}

type shunning struct {
	since time.Time
	until time.Time
	full  bool
}

func newSender(ctx context.Context, c *Client, opened *wire.Opened) *sender {
	return &sender{ctx: ctx, c: c, lease: opened.Lease, size: opened.Size, shunned: map[string]shunning{}, steering: steering{tail: &c.tail}}
}

// send stores and commits a segment. The server says where each part goes; when a
// node fails or is stuck, the part is sent again to wherever the server says next.
func (s *sender) send(g *segment, then ending) error {
	if g.size == 0 {
		return s.commit(0, then)
	}
	if err := g.code(); err != nil {
		return err
	}
	maps.DeleteFunc(s.shunned, func(_ string, why shunning) bool { return time.Now().After(why.until) })
	sent, size := int64(0), int64(g.size)
	var wait *backoff.Backoff // from the first failure, not from the wait for a slot
	for sent < size {
		asked := time.Now()
		a, err := s.allocate(g, sent, then == closeFile)
		if err != nil {
			return err
		}
		s.excuse(asked)
		route := routeOf(a)
		if !s.steering.accept(route) {
			s.steering.tries++
			continue
		}
		end := carryOn
		if sent+a.Length == size {
			end = then
		}
		var checksums []uint32
		select {
		case s.c.slots <- struct{}{}:
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		}
		began := time.Now()
		gaveUp, err := s.steering.watch(s.ctx, route, a.Length, func(ctx context.Context, w *watcher) (err error) {
			if a.Coding != nil {
				checksums, err = s.uploadShards(ctx, a, g.shardsOf(sent, sent+a.Length), w)
				return err
			}
			return s.upload(ctx, a.Pipeline, g.bytes(sent, sent+a.Length), w.acks(0))
		})
		<-s.c.slots
		if gaveUp || route.rebuilds() {
			s.steering.tries++
		}
		if gaveUp {
			continue
		}
		if err == nil {
			asked = time.Now()
			err = s.commit(a.Gen, end, checksums...)
			s.excuse(asked)
		}
		if err == nil {
			s.steering.advance(route)
			sent, s.size, s.anew, s.failing = sent+a.Length, s.size+a.Length, false, time.Time{}
			continue
		}

		if s.failing.IsZero() {
			s.failing, wait = time.Now(), backoff.For(s.c.patience)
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

// excuse starts the patience afresh if the server has kept a call waiting for most of it, as
// for a move to another subcluster. That was no node's doing.
func (s *sender) excuse(asked time.Time) {
	if took := time.Since(asked); took > s.c.patience/2 && took > time.Second {
		s.failing = time.Time{}
	}
}

// blame shuns a node that has failed, unless it may well take the next try.
func (s *sender) blame(hop *transfer.HopError, took time.Duration) {
	switch {
	case errors.Is(hop, fault.ErrCrowded) && time.Since(s.failing) < crowdWait:
	case errors.Is(hop, ErrNoSpace) && !s.anew:
		s.anew = true // a new block can go to another of its disks
	default:
		s.shun(hop, took)
	}
}

// shun avoids a node for the rest of this segment at least.
func (s *sender) shun(hop *transfer.HopError, took time.Duration) {
	period := min(max(shunFactor*took, shortestShun), longestShun)
	s.shunned[hop.Node] = shunning{time.Now(), time.Now().Add(period), errors.Is(hop, ErrNoSpace)}
}

// allocate asks where to put what follows the sent bytes of g.
func (s *sender) allocate(g *segment, sent int64, last bool) (*wire.Allocation, error) {
	req := &wire.AllocateRequest{Lease: s.lease, Offset: s.size, Length: int64(g.size) - sent, Near: s.c.node, Anew: s.anew}
	for node, why := range s.shunned {
		if why.full {
			req.Full = append(req.Full, node)
		} else {
			req.Failed = append(req.Failed, node)
		}
	}
	// The latest first: the server forgives from the end, where it must.
	slices.SortFunc(req.Failed, func(a, b string) int { return s.shunned[b].since.Compare(s.shunned[a].since) })
	s.steering.ask(req, last)
	a, err := s.c.files.Allocate(s.ctx, req)
	switch {
	case err != nil:
		return nil, err
	case a.Length <= 0 || a.Length > req.Length:
	case a.Coding == nil && len(a.Pipeline) > 0:
		return a, nil
	case g.scheme.Coded() && a.Coding.Scheme() == g.scheme && len(a.Shards) == len(g.shards) && g.shardsOf(sent, sent+a.Length) != nil:
		return a, nil
	}
	return nil, errors.New("the server's allocation makes no sense")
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

// uploadShards sends shards side by side, and meanwhile works out their checksums.
func (s *sender) uploadShards(ctx context.Context, a *wire.Allocation, shards [][]byte, w *watcher) (checksums []uint32, err error) {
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
			return s.upload(ctx, []*wire.Peer{target.Peer}, shards[i], w.acks(node))
		})
	}
	for i, target := range a.Shards {
		checksums = append(checksums, erasure.Checksum(target.Checksum, shards[i]))
	}
	return checksums, uploads.Wait()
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
