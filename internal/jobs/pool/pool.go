// Package pool deals out one stage's input to the nodes that run it, so that each
// byte is committed once. It is a state machine with no clock and no I/O.
//
// A byte is free, or with one Holder, or taken by an attempt that has ended and is
// being judged, or committed. A holder reads a block forwards, slice by slice, and
// its own node's blocks first. When no block is untouched it takes the far half of
// what another has yet to read. When nothing is free at all, it is given part of
// what another has read and none of that one's attempts has got to.
package pool

import (
	"slices"
	"sort"

	"github.com/fallow/fallow/internal/jobs/span"
)

// A Block is a part of a file that lies in one place.
type Block struct {
	Length     int64    // more than 0
	Near       []string // the nodes that have all of it
	Compressed bool     // it is a whole file, and cannot be cut
}

// A Slice is some of one block.
type Slice struct {
	Block int
	span.Span
}

// A Pool is the input of one stage.
type Pool struct {
	slice  int64
	blocks []block
	free   int64 // the weight of what no holder has
	left   int64 // bytes that are not committed

	// Stacks of the runs that nobody is reading. A run is in those of its nodes
	// and in the common one, or else among the suspects.
	near     map[string][]*run
	common   []*run
	suspects []*run
	struck   []span.Set // what has been in one failed attempt, in two, and so on

	holders []*Holder // the one that has gone longest without a grant first
	asking  []*Holder
	recalls int // that have not been answered
}

type block struct {
	Block
	span.Span
	free span.Set
}

// A run is a range that one holder means to read forwards. Not all of it may be free.
type run struct {
	Slice
	owned    bool
	failedOn string
}

// New returns the pool of blocks, less what is committed. No slice is longer than
// slice bytes, unless it is compressed.
func New(blocks []Block, slice int64, committed span.Set) *Pool {
	p := &Pool{slice: slice, blocks: make([]block, len(blocks)), near: map[string][]*run{}}
	var end int64
	for i, b := range blocks {
		p.blocks[i] = block{Block: b, Span: span.Span{Start: end, End: end + b.Length}}
		end += b.Length
	}
	rest := span.List{{End: end}}.Set().Without(committed)
	p.left = rest.Len()
	p.Return(rest)
	return p
}

// Left returns how many bytes are not committed.
func (p *Pool) Left() int64 { return p.left }

// Slices returns about how many slices no attempt has got to. That is 0 only if
// nothing is free.
func (p *Pool) Slices() int {
	weight := p.free
	for _, h := range p.holders {
		weight += h.buffered
	}
	return int((weight + p.slice - 1) / p.slice)
}

// Near returns nodes that have some free input, and other ones for each n.
func (p *Pool) Near(n int) []string {
	if len(p.common) == 0 {
		return nil
	}
	near := p.blocks[p.common[len(p.common)-1-n%len(p.common)].Block].Near
	first := n / len(p.common) % max(len(near), 1)
	return slices.Concat(near[first:], near[:first])
}

// Divide cuts spans at the edges of blocks.
func (p *Pool) Divide(spans span.List) (parts []Slice) {
	for _, s := range spans {
		for i := sort.Search(len(p.blocks), func(i int) bool { return p.blocks[i].End > s.Start }); s.Len() > 0; i++ {
			part := span.Span{Start: s.Start, End: min(s.End, p.blocks[i].End)}
			parts, s.Start = append(parts, Slice{i, part}), part.End
		}
	}
	return parts
}

// Offset returns how far into its block a slice starts.
func (p *Pool) Offset(s Slice) int64 { return s.Start - p.blocks[s.Block].Start }

// Take takes from h the spans that one of its attempts has consumed. They must then
// go to Commit, Return or Fail. It refuses if h lacks any, or one is there twice.
func (p *Pool) Take(h *Holder, spans span.List) (span.Set, bool) {
	set := spans.Set()
	if set.Len() != spans.Len() || len(set.Without(h.held)) > 0 {
		return nil, false
	}
	h.held = h.held.Without(set)
	return set, true
}

// Commit records that what was taken is done with.
func (p *Pool) Commit(taken span.Set) { p.left -= taken.Len() }

// Return frees what was taken.
func (p *Pool) Return(taken span.Set) {
	for _, r := range slices.Backward(p.release(taken)) {
		p.offer(r)
	}
}

// Fail frees what was taken by an attempt that has failed on a node. It goes out
// again first, and elsewhere if it can. Fail returns how often the unluckiest of
// its bytes has been in a failed attempt.
func (p *Pool) Fail(taken span.Set, node string) (times int) {
	for _, r := range p.release(taken) {
		r.failedOn = node
		p.suspects = append(p.suspects, r)
	}
	for ; len(taken) > 0; times++ {
		if times == len(p.struck) {
			p.struck = append(p.struck, nil)
		}
		p.struck[times], taken = p.struck[times].Union(taken), taken.Within(p.struck[times])
	}
	return times
}

// release frees a set, and returns a run for each block that it touches.
func (p *Pool) release(set span.Set) (runs []*run) {
	for parts := p.Divide(span.List(set)); len(parts) > 0; {
		r := &run{Slice: parts[0]}
		var freed span.Set
		for ; len(parts) > 0 && parts[0].Block == r.Block; parts = parts[1:] {
			freed, r.End = append(freed, parts[0].Span), parts[0].End
		}
		b := &p.blocks[r.Block]
		p.setFree(b, b.free.Union(freed))
		runs = append(runs, r)
	}
	return runs
}

func (p *Pool) offer(r *run) {
	p.common = append(p.common, r)
	for _, node := range p.blocks[r.Block].Near {
		p.near[node] = append(p.near[node], r)
	}
}

func (p *Pool) setFree(b *block, free span.Set) {
	p.free += p.weigh(b, free.Len()) - p.weigh(b, b.free.Len())
	b.free = free
}

func (p *Pool) weigh(b *block, length int64) int64 {
	if length == 0 {
		return 0
	}
	return span.Weight(length, p.slice, b.Compressed)
}
