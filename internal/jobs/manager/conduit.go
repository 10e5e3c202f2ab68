package manager

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"

	"github.com/fallow/fallow/internal/jobs/pool"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/wire"
)

// A conduit joins a stage's pool to the stream on one node, for as long as the stage
// has tries there. If it breaks, so do they.
type conduit struct {
	id     uint64
	node   string
	ctx    context.Context
	cancel context.CancelCauseFunc
	opened chan struct{}

	// These are guarded by the driver's lock.
	holder *pool.Holder // nil until it is opened
	tries  int

	mu     sync.Mutex
	outbox []*wire.StreamOrder // an answer, a recall and a close for each try at most
	posted chan struct{}
}

func (d *driver) openConduit(src *source, node string) *conduit {
	c := &conduit{id: rand.Uint64() | 1, node: node, opened: make(chan struct{}), posted: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancelCause(d.ctx)
	open := &wire.OpenStream{Id: c.id, Slice: src.slice, ByReference: src.byReference}
	open.Certificate, open.Key = d.credential.PEM()
	c.send(&wire.StreamOrder{Order: &wire.StreamOrder_Open{Open: open}})
	d.parts.Go(func() {
		err := d.converse(src, c)
		d.mu.Lock()
		defer d.mu.Unlock()
		c.disconnect(src, err)
	})
	return c
}

// converse carries orders and news until the stream ends.
func (d *driver) converse(src *source, c *conduit) error {
	node, err := d.tasksOf(c.node)
	if err != nil {
		return err
	}
	call, err := node.Stream(c.ctx)
	if err != nil {
		return err
	}
	d.parts.Go(func() { c.deliver(call) })
	for {
		news, err := call.Recv()
		if err != nil {
			return err
		}
		d.change(func() { c.hear(src, news) })
	}
}

func (c *conduit) hear(src *source, news *wire.StreamNews) {
	switch {
	case c.ctx.Err() != nil:
	case c.holder == nil:
		c.holder = src.pool.Join(c.node, int(news.GetDisks()))
		src.conduits[c.holder] = c
		close(c.opened)
	case news.GetWant() != nil:
		src.pool.Ask(c.holder, news.GetWant().Weight, news.Buffered, news.GetWant().Starving)
	case news.GetSpare() != nil:
		src.pool.Spare(c.holder, span.FromFlat(news.GetSpare().Spans), news.Buffered)
	}
}

// pass sends one of the pool's orders.
func (c *conduit) pass(src *source, o pool.Order) {
	if o.Recall {
		c.send(&wire.StreamOrder{Order: &wire.StreamOrder_Recall{Recall: new(wire.Empty)}})
		return
	}
	grant := new(wire.Slices)
	for _, s := range o.Slices {
		grant.Slices = append(grant.Slices, &wire.Slice{Start: s.Start, Piece: src.piece(s)})
	}
	c.send(&wire.StreamOrder{Order: &wire.StreamOrder_Grant{Grant: grant}})
}

// send does not wait for the node.
func (c *conduit) send(order *wire.StreamOrder) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outbox = append(c.outbox, order)
	select {
	case c.posted <- struct{}{}:
	default:
	}
}

func (c *conduit) deliver(call wire.Tasks_StreamClient) {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.posted:
		}
		c.mu.Lock()
		orders := c.outbox
		c.outbox = nil
		c.mu.Unlock()
		for _, order := range orders {
			_ = call.Send(order) // Recv has the error
		}
	}
}

// disconnect keeps new tries from c. Its holder stays for those that are committing.
func (c *conduit) disconnect(src *source, cause error) {
	if c.cancel(cause); src.byNode[c.node] == c {
		delete(src.byNode, c.node)
	}
}

// close frees what the node has left, once its last try has ended.
func (c *conduit) close(src *source) {
	if c.disconnect(src, errors.New("its stream was closed")); c.holder != nil {
		src.pool.Leave(c.holder)
		delete(src.conduits, c.holder)
	}
}
