package pool

import (
	"slices"

	"github.com/fallow/fallow/internal/jobs/span"
)

// next takes from what is free the slice that h should read next.
func (p *Pool) next(h *Holder, nearOnly bool) (Slice, bool) {
	if s, ok := p.retry(h); ok {
		return s, true
	}
	for {
		for range h.lanes {
			h.lane = (h.lane + 1) % len(h.lanes)
			if s, ok := p.advance(h, &h.lanes[h.lane]); ok {
				return s, true
			}
		}
		r := p.steal(h, true)
		if r == nil && !nearOnly {
			if r, p.common = pop(p.common); r == nil {
				r = p.steal(h, false)
			}
		}
		if r == nil {
			return Slice{}, false
		}
		h.lanes[h.lane] = r
	}
}

// Offers reports whether an attempt that began on a node now might get any input.
func (p *Pool) Offers(node string) bool {
	unread := func(r *run) bool {
		return r != nil && r.Len() > 0 && len(p.blocks[r.Block].free.Within(span.Set{r.Span})) > 0
	}
	return slices.ContainsFunc(p.holders, func(h *Holder) bool { return h.buffered > 0 || slices.ContainsFunc(h.lanes, unread) }) ||
		slices.ContainsFunc(p.common, unread) ||
		slices.ContainsFunc(p.suspects, func(r *run) bool { return !p.barred(r, node) && unread(r) })
}

// barred reports whether r has failed on a node, and there are others to leave it to.
func (p *Pool) barred(r *run, node string) bool {
	return r.failedOn == node && slices.ContainsFunc(p.holders, func(o *Holder) bool { return o.Node != node })
}

// retry takes a slice that has been in a failed attempt.
func (p *Pool) retry(h *Holder) (Slice, bool) {
	for i := 0; i < len(p.suspects); {
		r := p.suspects[i]
		if p.barred(r, h.Node) {
			i++
		} else if s, ok := p.cut(r); ok {
			return s, true
		} else {
			p.suspects = slices.Delete(p.suspects, i, i+1)
		}
	}
	return Slice{}, false
}

// advance takes a lane's next slice, going on to blocks on h's own node.
func (p *Pool) advance(h *Holder, lane **run) (Slice, bool) {
	for {
		if *lane != nil {
			if s, ok := p.cut(*lane); ok {
				return s, true
			}
		}
		if *lane, p.near[h.Node] = pop(p.near[h.Node]); *lane == nil {
			return Slice{}, false
		}
	}
}

// pop claims the topmost run that has no owner, if any.
func pop(stack []*run) (top *run, rest []*run) {
	for i, r := range slices.Backward(stack) {
		if !r.owned {
			r.owned = true
			return r, stack[:i]
		}
	}
	return nil, nil
}

// cut takes the first free slice of r.
func (p *Pool) cut(r *run) (Slice, bool) {
	b := &p.blocks[r.Block]
	i := slices.IndexFunc(b.free, func(s span.Span) bool { return s.End > r.Start })
	if i < 0 || max(b.free[i].Start, r.Start) >= r.End {
		return Slice{}, false
	}
	s := span.Span{Start: max(b.free[i].Start, r.Start), End: min(b.free[i].End, r.End)}
	if !b.Compressed {
		s.End = min(s.End, s.Start+p.slice)
	}
	r.Start = s.End
	p.setFree(b, b.free.Without(span.Set{s}))
	return Slice{r.Block, s}, true
}

// steal takes the far half of the longest run that another is reading, or all of
// it if it is too short to share.
func (p *Pool) steal(thief *Holder, nearOnly bool) *run {
	var longest *run
	for _, h := range p.holders {
		for _, r := range h.lanes {
			if r != nil && r.Len() > 0 && (longest == nil || r.Len() > longest.Len()) && (!nearOnly || slices.Contains(p.blocks[r.Block].Near, thief.Node)) {
				longest = r
			}
		}
	}
	if longest == nil {
		return nil
	}
	stolen := &run{Slice: longest.Slice}
	if !p.blocks[stolen.Block].Compressed {
		stolen.Start += (stolen.Len() + p.slice - 1) / p.slice / 2 * p.slice
	}
	longest.End = stolen.Start
	return stolen
}
