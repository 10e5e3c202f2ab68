package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tail"
	"github.com/fallow/fallow/internal/wire"
)

// A blockReader finds a copy that will give each part of one file.
type blockReader struct {
	ctx  context.Context
	c    *Client
	file uint64

	mu       sync.Mutex
	page     []*wire.Block
	home     string         // where a router has found it, if one has
	failures map[string]int // by node
}

func newBlockReader(ctx context.Context, c *Client, located *wire.LocateResponse) *blockReader {
	return &blockReader{ctx: ctx, c: c, file: located.Info.GetId(), page: located.Blocks, home: located.Subcluster, failures: map[string]int{}}
}

// readSome reads at least one byte at offset, which must lie within the file.
// While any copy may yet become readable, it waits for that.
func (r *blockReader) readSome(p []byte, offset int64) (int, error) {
	wait := backoff.For(r.c.patience)
	for fresh := false; ; fresh = true {
		b, err := r.locate(offset, fresh)
		if err != nil {
			return 0, err
		}
		p = p[:min(int64(len(p)), b.Offset+b.Length-offset)]

		read, what := r.readReplica, "no copy of the block with bytes %d to %d can be read: %v"
		if b.Coding != nil {
			read, what = r.readShards, "too few shards of the block with bytes %d to %d can be read: %v"
		}
		n, failed := read(b, p, b.Start+offset-b.Offset)
		switch {
		case n > 0:
			return n, nil
		case r.ctx.Err() == nil && (!fresh || failed.mayPass && wait.Wait(r.ctx)):
			continue
		case r.ctx.Err() != nil:
			return 0, context.Cause(r.ctx)
		case failed.mayPass:
			return 0, fault.Newf(ErrUnavailable, what, b.Offset, b.Offset+b.Length, failed)
		}
		return 0, fault.Newf(ErrLost, what, b.Offset, b.Offset+b.Length, failed)
	}
}

// A failure says why nothing could be read of a block.
type failure struct {
	causes  []string
	mayPass bool
}

func (f failure) String() string {
	return cmp.Or(strings.Join(f.causes, "; "), "its nodes are dead or wiped")
}

// mayPass reports whether a copy that gave err may be readable later.
func mayPass(err error) bool {
	return !errors.Is(err, fault.ErrCorrupt) && !errors.Is(err, fault.ErrStale) && !errors.Is(err, fs.ErrNotExist)
}

// readReplica reads the start of p, at offset in b, from the first copy that gives
// any. It asks the next when one fails, or takes too long.
func (r *blockReader) readReplica(b *wire.Block, p []byte, offset int64) (n int, failed failure) {
	p = p[:min(len(p), tail.MaxRead)]
	for untried := r.rank(b.Copies); len(untried) > 0 && n == 0 && r.ctx.Err() == nil; {
		n, untried = r.raceReplicas(untried, p, offset, &failed)
	}
	return n, failed
}

// raceReplicas reads from the first of copies, and hedges to the others, until
// one gives data or all that were asked have failed. It returns those not asked.
func (r *blockReader) raceReplicas(copies []*wire.Copy, p []byte, offset int64, failed *failure) (n int, untried []*wire.Copy) {
	type answer struct {
		node string
		data []byte
		err  error
	}
	ctx, cancel := context.WithCancel(r.ctx)
	var asking sync.WaitGroup
	answers, waiting := make(chan answer, len(copies)), map[string]bool{}
	ask := func(i int, buf []byte) {
		c := copies[i]
		copies, waiting[c.Peer.GetNode()] = slices.Delete(copies, i, i+1), true
		asking.Go(func() {
			n, err := r.read(ctx, c, buf, offset)
			answers <- answer{c.Peer.GetNode(), buf[:n], err}
		})
	}
	race := r.c.tail.startRace(len(p), copies[0].Peer.GetNode())
	ask(0, p)

	var last answer
	for len(waiting) > 0 && len(last.data) == 0 {
		select {
		case <-race.ticker.C:
			if i := race.hedge(copies, len(p)); i >= 0 {
				ask(i, make([]byte, len(p)))
			}
		case last = <-answers:
			if delete(waiting, last.node); len(last.data) == 0 {
				failed.causes, failed.mayPass = append(failed.causes, last.err.Error()), failed.mayPass || mayPass(last.err)
			}
		}
	}
	race.end(map[string]bool{last.node: len(last.data) > 0}, waiting)
	cancel()
	asking.Wait() // for the first read to let go of p
	return copy(p, last.data), copies
}

// read reads from one copy, and remembers how that went.
func (r *blockReader) read(ctx context.Context, c *wire.Copy, p []byte, offset int64) (int, error) {
	began := time.Now()
	n, err := r.c.data.Read(ctx, c.Peer, p, offset)
	if err == nil {
		r.c.tail.observeRead(c.Peer.GetNode(), n, time.Since(began))
	} else if ctx.Err() == nil {
		r.mu.Lock()
		r.failures[c.Peer.GetNode()]++
		r.mu.Unlock()
	}
	return n, err
}

// doubts reports whether c is likely to fail or be slow.
func (r *blockReader) doubts(c *wire.Copy) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return c.State != wire.Copy_READY || r.failures[c.Peer.GetNode()] > 0 || len(r.c.tail.slowToRead(c)) > 0
}

// locate returns the block that holds offset. If fresh is set, it asks the
// server again, since copies move and tokens expire.
func (r *blockReader) locate(offset int64, fresh bool) (*wire.Block, error) {
	holds := func(b *wire.Block) bool { return b.Offset <= offset && offset < b.Offset+b.Length }
	r.mu.Lock()
	page, home := r.page, r.home
	r.mu.Unlock()
	if i := slices.IndexFunc(page, holds); i >= 0 && !fresh {
		return page[i], nil
	}
	located, err := r.c.files.Locate(r.ctx, &wire.LocateRequest{File: r.file, Offset: offset, Subcluster: home})
	if err != nil {
		return nil, err
	}
	if len(located.Blocks) == 0 || !holds(located.Blocks[0]) {
		return nil, fault.Newf(ErrLost, "the file has no block at byte %d", offset)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.page, r.home = located.Blocks, located.Subcluster
	return r.page[0], nil
}

// rank puts first the nodes that have failed us least, then those that are
// ready, then those that have not been slow, then our own.
func (r *blockReader) rank(copies []*wire.Copy) []*wire.Copy {
	slow := r.c.tail.slowToRead(copies...)
	distance := func(c *wire.Copy) int {
		if node := c.Peer.GetNode(); slow[node] {
			return 2
		} else if node == r.c.node {
			return 0
		}
		return 1
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedStableFunc(slices.Values(copies), func(a, b *wire.Copy) int {
		return cmp.Or(
			cmp.Compare(r.failures[a.Peer.GetNode()], r.failures[b.Peer.GetNode()]),
			cmp.Compare(a.State, b.State),
			cmp.Compare(distance(a), distance(b)),
		)
	})
}
