package client

import (
	"slices"
	"sync"

	"github.com/fallow/fallow/internal/erasure"
)

const (
	replicaSegment = 16 << 20
	// codingBatch is about how much is coded at a time, while the CPU's cache has it.
	codingBatch = 256 << 10
)

// A segment is the bytes that a Writer sends in one go. Those of a coded file are
// coded as they come, and so while the segment before is on its way.
type segment struct {
	scheme erasure.Scheme
	limit  int // of size
	batch  int // the limit of plain

	size   int
	shards [][]byte
	plain  []byte // what follows the bytes in shards
}

func newSegment(s erasure.Scheme) *segment {
	if !s.Coded() {
		return &segment{limit: replicaSegment, batch: replicaSegment}
	}
	batch := max(codingBatch/s.Stripe(), 1) * s.Stripe()
	return &segment{scheme: s, limit: int(s.Segment()), batch: int(batch), shards: make([][]byte, s.Shards())}
}

func (g *segment) full() bool { return g.size == g.limit }

func (g *segment) reset() {
	g.size, g.plain = 0, g.plain[:0]
	for i := range g.shards {
		g.shards[i] = g.shards[i][:0]
	}
}

// free empties g, and gives up its buffers.
func (g *segment) free() {
	recycle(g.plain, g.batch)
	g.size, g.plain = 0, nil
	for i, shard := range g.shards {
		recycle(shard, g.limit/g.scheme.Data)
		g.shards[i] = nil
	}
}

// add takes some of p, and says how much.
func (g *segment) add(p []byte) (n int, err error) {
	n = min(len(p), g.limit-g.size, g.batch-len(g.plain))
	g.plain, g.size = append(grow(g.plain, n, g.batch), p[:n]...), g.size+n
	if len(g.plain) == g.batch {
		err = g.code()
	}
	return n, err
}

// code moves the plain bytes of a coded segment to its shards. If they end in a
// short stripe, nothing may be added after it.
func (g *segment) code() error {
	if !g.scheme.Coded() || len(g.plain) == 0 {
		return nil
	}
	n, ends := int(g.scheme.ShardLength(int64(len(g.plain)))), make([][]byte, len(g.shards))
	for i, shard := range g.shards {
		g.shards[i] = grow(shard, n, g.limit/g.scheme.Data)[:len(shard)+n]
		ends[i] = g.shards[i][len(shard):]
	}
	_, err := g.scheme.Encode(g.plain, ends)
	g.plain = g.plain[:0]
	return err
}

// grow makes room for n more bytes in a buffer that never holds over limit. Small
// files get small buffers, and large ones leave few behind.
func grow(buf []byte, n, limit int) []byte {
	if len(buf)+n <= cap(buf) {
		return buf
	}
	size := 4 * (len(buf) + n)
	if size > limit/8 {
		return append(*poolOf(limit).Get().(*[]byte), buf...)
	}
	return append(make([]byte, 0, size), buf...)
}

// pools has a *sync.Pool for each size of full buffer. So a Writer that is idle
// holds none, and one that syncs often does not allocate each time.
var pools sync.Map

func poolOf(size int) *sync.Pool {
	pool, ok := pools.Load(size)
	if !ok {
		pool, _ = pools.LoadOrStore(size, &sync.Pool{New: func() any { return new(make([]byte, 0, size)) }})
	}
	return pool.(*sync.Pool)
}

// recycle takes back what grow has returned for the same limit.
func recycle(buf []byte, limit int) {
	if cap(buf) == limit {
		poolOf(limit).Put(new(buf[:0]))
	}
}

// bytes returns the segment's bytes from start up to end, once code has been called.
func (g *segment) bytes(start, end int64) []byte {
	if !g.scheme.Coded() {
		return g.plain[start:end]
	}
	data := make([]byte, 0, end-start)
	for p := range g.scheme.Pieces(int64(g.size), start, end) {
		data = append(data, g.shards[p.Shard][p.ShardOffset:][:p.Length]...)
	}
	return data
}

// shardsOf returns the shards of those bytes, or nil if they are not whole stripes.
func (g *segment) shardsOf(start, end int64) [][]byte {
	if stripe := g.scheme.Stripe(); start%stripe != 0 || end%stripe != 0 && end != int64(g.size) {
		return nil
	}
	shards := slices.Clone(g.shards)
	for i := range shards {
		shards[i] = shards[i][g.scheme.ShardLength(start):g.scheme.ShardLength(end)]
	}
	return shards
}
