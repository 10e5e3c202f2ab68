package client

import (
	"container/list"
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/wire"
)

// cachedPaths bounds an attribute cache.
const cachedPaths = 10_000

// WithAttributeCache lets Stat answer from what it learned up to maxAge ago, for
// the 10,000 paths that were last asked about. The client sees its own changes at
// once, and those of others, its jobs included, within maxAge. Errors are not
// kept, and opening, reading and listing always ask the server.
func WithAttributeCache(maxAge time.Duration) Option {
	return func(c *Client) { c.attributeAge = maxAge }
}

// An attributeCache is a connection for calls about files that remembers Stat.
type attributeCache struct {
	grpc.ClientConnInterface
	maxAge time.Duration

	mu      sync.Mutex
	changes uint64 // how many this client has made
	byPath  map[string]*list.Element
	recent  list.List // of attributes, the last used first
}

type attributes struct {
	path  string
	info  *wire.FileInfo
	asked time.Time
}

// cacheAttributes returns conn itself unless maxAge is positive.
func cacheAttributes(conn grpc.ClientConnInterface, maxAge time.Duration) grpc.ClientConnInterface {
	if maxAge <= 0 {
		return conn
	}
	return &attributeCache{ClientConnInterface: conn, maxAge: maxAge, byPath: map[string]*list.Element{}}
}

// Invoke takes any call that it does not know for a change. One change can alter
// many paths, and a commit names none, so each empties the cache, even if it
// seems to have failed.
func (c *attributeCache) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	switch method {
	case wire.Files_Stat_FullMethodName:
		return c.stat(ctx, req.(*wire.PathRequest), reply.(*wire.FileInfo), opts)
	case wire.Files_List_FullMethodName, wire.Files_Locate_FullMethodName, wire.Files_Summarize_FullMethodName,
		wire.Files_Check_FullMethodName, wire.Files_Allocate_FullMethodName, wire.Files_GetXattrs_FullMethodName:
	default:
		defer c.forget()
	}
	return c.ClientConnInterface.Invoke(ctx, method, req, reply, opts...)
}

func (c *attributeCache) stat(ctx context.Context, req *wire.PathRequest, reply *wire.FileInfo, opts []grpc.CallOption) error {
	info, changes := c.recall(req.Path)
	if info == nil {
		// Age counts from the question, since the answer may be slow to come.
		info = new(wire.FileInfo)
		asked := time.Now()
		if err := c.ClientConnInterface.Invoke(ctx, wire.Files_Stat_FullMethodName, req, info, opts...); err != nil {
			return err
		}
		c.remember(attributes{req.Path, info, asked}, changes)
	}
	proto.Merge(reply, info)
	return nil
}

func (c *attributeCache) recall(path string) (_ *wire.FileInfo, changes uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.byPath[path]; e != nil {
		if a := e.Value.(attributes); time.Since(a.asked) < c.maxAge {
			c.recent.MoveToFront(e)
			return a.info, c.changes
		}
	}
	return nil, c.changes
}

// remember keeps a, unless a change has overtaken it on its way.
func (c *attributeCache) remember(a attributes, changes uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if changes != c.changes {
		return
	}
	if e := c.byPath[a.path]; e != nil {
		c.recent.Remove(e)
	}
	c.byPath[a.path] = c.recent.PushFront(a)
	if c.recent.Len() > cachedPaths {
		delete(c.byPath, c.recent.Remove(c.recent.Back()).(attributes).path)
	}
}

func (c *attributeCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	clear(c.byPath)
	c.recent.Init()
}
