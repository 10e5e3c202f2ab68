package transfer

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
)

const (
	dialTimeout = 5 * time.Second
	idleTimeout = clientStall / 4
	maxIdle     = 256
)

// A pool keeps connections between exchanges. The zero value is ready.
type pool struct {
	mu       sync.Mutex
	idle     []*idleConn // oldest first
	closed   bool
	watchers sync.WaitGroup
}

// An idleConn is watched, so that one whose node has restarted is dropped
// rather than taken for a failure of the node.
type idleConn struct {
	*conn
	way     route
	watched chan error
}

// A route is what two connections must share for one to serve as the other.
type route struct {
	addr, node string
	sealed     bool
}

func (p *pool) get(ctx context.Context, way route, own *auth.Credential) (*conn, error) {
	for {
		c := p.take(func(c *idleConn) bool { return c.way == way })
		if c == nil {
			break
		}
		if c.SetReadDeadline(time.Unix(1, 0)) == nil && errors.Is(<-c.watched, os.ErrDeadlineExceeded) {
			return c.conn, nil
		}
		_ = c.Close()
	}
	return way.dial(ctx, own)
}

func (r route) dial(ctx context.Context, own *auth.Credential) (*conn, error) {
	dialer := net.Dialer{Timeout: dialTimeout}
	raw, err := dialer.DialContext(ctx, "tcp", r.addr)
	if err != nil {
		return nil, err
	}
	c, preamble := raw, Preamble
	if r.sealed {
		preamble = SealedPreamble
	}
	if _, err = io.WriteString(raw, preamble); err == nil && r.sealed {
		c, err = seal(ctx, raw, own, r.node)
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return newConn(c), nil
}

// take removes and returns the newest idle connection that matches, or nil.
func (p *pool) take(match func(*idleConn) bool) *idleConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range slices.Backward(p.idle) {
		if match(c) {
			p.idle = slices.Delete(p.idle, i, i+1)
			return c
		}
	}
	return nil
}

func (p *pool) put(way route, c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || c.SetReadDeadline(time.Now().Add(idleTimeout)) != nil {
		_ = c.Close()
		return
	}
	if len(p.idle) == maxIdle {
		_ = p.idle[0].Close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	idle := &idleConn{c, way, make(chan error, 1)}
	p.idle = append(p.idle, idle)
	p.watchers.Go(func() {
		_, err := c.r.Peek(1)
		if p.take(func(c *idleConn) bool { return c == idle }) != nil {
			_ = c.Close()
		}
		idle.watched <- err
	})
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	for _, c := range p.idle {
		_ = c.Close()
	}
	p.idle = nil
	p.mu.Unlock()
	p.watchers.Wait()
}
