package client

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/tail"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// A route is where an allocation sends a segment.
type route struct {
	nodes []string // in the order of the pipeline, or of the shards that have one
	// For a pipeline, the grant of its last node, which is a newcomer if it has a source.
	grant *wire.WriteGrant
}

func routeOf(a *wire.Allocation) (r route) {
	for _, peer := range a.Pipeline {
		r.nodes, r.grant = append(r.nodes, peer.Node), transfer.Describe(peer.Token).GetWrite()
	}
	for _, target := range a.Shards {
		if target.Peer != nil {
			r.nodes = append(r.nodes, target.Peer.Node)
		}
	}
	return r
}

func (r route) rebuilds() bool { return r.grant.GetSource() != nil }

// A steering keeps one writer away from slow nodes.
type steering struct {
	tail *tailState

	// The last block, as far as the writer knows it. The lengths are zero for shards.
	nodes           []string
	committed, room int64

	tries   int           // for this segment
	slow    string        // as last named to the server
	timeout time.Duration // for a rebuild
}

// ask names in req the node to do without, if any, and a source for its replacement
// if that pays. last says that the write ends with req's bytes.
func (s *steering) ask(req *wire.AllocateRequest, last bool) {
	remaining := s.room
	if last {
		remaining = min(remaining, req.Length)
	}
	b := tail.Block{Nodes: s.nodes, Committed: float64(s.committed) / transfer.FrameSize, Remaining: float64(remaining) / transfer.FrameSize}
	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	s.slow = s.tail.writes.Avoid(s.nodes, time.Now())
	req.Replace = s.slow
	req.Source, s.timeout = s.tail.writes.Rebuild(b, s.slow, s.tries)
}

// accept reports whether to take r, rather than ask again because it has a slow
// node that the server was not told of.
func (s *steering) accept(r route) bool {
	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	if r.rebuilds() {
		s.tail.stats.Rebuilds++
		s.tail.stats.RebuiltBytes += r.grant.Offset
		return true
	}
	s.nodes, s.committed, s.room = r.nodes, r.grant.GetOffset(), r.grant.GetLength()+r.grant.GetRoom()
	return s.tries >= tail.MaxTries || slices.Contains(r.nodes, s.slow) || !slices.Contains(r.nodes, s.tail.writes.Avoid(r.nodes, time.Now()))
}

// advance records that a segment has been committed on r.
func (s *steering) advance(r route) {
	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	s.nodes, s.committed, s.room, s.tries = r.nodes, r.grant.GetOffset()+r.grant.GetLength(), r.grant.GetRoom(), 0
	s.tail.writes.Check(r.nodes, time.Now())
	if r.rebuilds() {
		s.tail.stats.Replacements++
	}
}

// A watcher hears the acks of one segment's nodes.
type watcher struct {
	tail  *tailState // whose lock guards watch
	nodes []string
	watch tail.Watch
}

// acks returns what takes the acks of a pipeline that starts at the given node of
// the route. A nil watcher wants none.
func (w *watcher) acks(first int) func(transfer.Ack) {
	if w == nil {
		return nil
	}
	return func(ack transfer.Ack) {
		w.tail.mu.Lock()
		defer w.tail.mu.Unlock()
		w.watch[first+ack.Hop].Heard(ack.Took)
		if ack.Finished {
			w.tail.writes.Observe(w.nodes[first+ack.Hop], ack.Took)
		}
	}
}

// done excuses a node that has answered from further acks.
func (w *watcher) done(node int) {
	if w != nil {
		w.tail.mu.Lock()
		defer w.tail.mu.Unlock()
		w.watch[node].Done = true
	}
}

// watch runs upload, which sends length bytes along r, and gives it up if a node
// is stuck that the server may be able to do without.
func (s *steering) watch(ctx context.Context, r route, length int64, upload func(context.Context, *watcher) error) (gaveUp bool, err error) {
	if s.tail.noFailFast || s.tries >= tail.MaxTries && !r.rebuilds() {
		return false, upload(ctx, nil)
	}
	w, newcomer := &watcher{s.tail, r.nodes, make(tail.Watch, len(r.nodes))}, -1
	if r.rebuilds() {
		newcomer = len(r.nodes) - 1
		w.watch[newcomer].Grace = s.timeout
	}
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	stuck := -1
	watching.Go(func() {
		stuck = w.await(ctx, s.slow)
		cancel()
	})
	err = upload(ctx, w)
	cancel()
	if watching.Wait(); err == nil || stuck < 0 {
		return false, err
	}

	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	if stuck != newcomer { // whose source may be at fault
		s.tail.writes.Stuck(r.nodes[stuck], time.Now())
	}
	s.tail.stats.Resends++
	s.tail.stats.ResentBytes += length
	return true, err
}

// await returns the index of a stuck node, or -1 once ctx ends. It bears with
// needed, which the server has been asked to leave out and has not.
func (w *watcher) await(ctx context.Context, needed string) int {
	pulse := time.NewTicker(transfer.Pulse)
	defer pulse.Stop()
	for {
		select {
		case <-ctx.Done():
			return -1
		case <-pulse.C:
		}
		w.tail.mu.Lock()
		stuck := w.watch.Tick()
		w.tail.mu.Unlock()
		if stuck >= 0 && w.nodes[stuck] != needed {
			return stuck
		}
	}
}
