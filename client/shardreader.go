package client

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxShardRead bounds the memory that one read of a coded block takes.
	maxShardRead = 8 << 20
	// A read is cut down to no less than this to get between damaged places.
	leastShardRead = 1
)

var shardBuffers = sync.Pool{New: func() any { return new([]byte) }}

// readShards reads the start of p, at offset in a coded block.
func (r *blockReader) readShards(b *wire.Block, p []byte, offset int64) (int, failure) {
	s := b.Coding.Scheme()
	if err := s.Check(); err != nil {
		return 0, failure{causes: []string{err.Error()}}
	}
	p = p[:min(len(p), maxShardRead)]
	for {
		g := newGather(r, b, s, offset, offset+int64(len(p)))
		ok := g.run() && g.assemble(p, offset)
		shardBuffers.Put(g.memory)
		if ok {
			return len(p), failure{}
		}
		// More shards than there is parity may be damaged, if in different places.
		if !g.corrupt || len(p) <= leastShardRead || r.ctx.Err() != nil {
			return 0, g.failure()
		}
		p = p[:max(len(p)/4, leastShardRead)]
	}
}

// A span is the bytes of a shard from start up to end.
type span struct{ start, end int64 }

func (s span) empty() bool { return s.start == s.end }

func (s span) union(o span) span {
	if s.empty() {
		return o
	}
	return span{min(s.start, o.start), max(s.end, o.end)}
}

// A gather gets what one read needs of a block's shards. It asks the data shards
// for just that. If one fails or is late, it takes the whole span of as many shards
// as there are data shards, and decodes.
type gather struct {
	reader *blockReader
	block  *wire.Block
	scheme erasure.Scheme
	whole  span
	shards []shardRead
	order  []int // of the shards that have a copy, the most promising first
	memory *[]byte

	decoding bool
	corrupt  bool
	causes   []string
}

type shardRead struct {
	wanted  span
	copies  []*wire.Copy // that have not failed
	buf     []byte       // for the whole span
	asked   span         // of the read under way, if any
	has     span         // empty while a read is under way
	late    bool         // the read under way is no longer counted on
	mayPass bool
}

func newGather(r *blockReader, b *wire.Block, s erasure.Scheme, start, end int64) *gather {
	g := &gather{reader: r, block: b, scheme: s, shards: make([]shardRead, s.Shards()), memory: shardBuffers.Get().(*[]byte)}
	for p := range s.Pieces(b.Size, start, end) {
		piece := span{p.ShardOffset, p.ShardOffset + p.Length}
		g.shards[p.Shard].wanted, g.whole = g.shards[p.Shard].wanted.union(piece), g.whole.union(piece)
	}
	width := g.width()
	*g.memory = slices.Grow((*g.memory)[:0], width*len(g.shards))[:width*len(g.shards)]
	for i := range g.shards {
		g.shards[i].buf = (*g.memory)[i*width : (i+1)*width : (i+1)*width]
	}
	for _, c := range r.rank(b.Copies) {
		if i := int(c.Shard); i < len(g.shards) {
			if g.shards[i].copies = append(g.shards[i].copies, c); len(g.shards[i].copies) == 1 {
				g.order = append(g.order, i)
			}
		}
	}
	// A shard that is likely to fail is left alone while enough others remain.
	for i, shard := range g.shards {
		doubtful := len(shard.copies) == 0 || r.doubts(shard.copies[0]) && slices.Index(g.order, i) >= s.Data
		g.decoding = g.decoding || !shard.wanted.empty() && doubtful
	}
	return g
}

func (g *gather) width() int { return int(g.whole.end - g.whole.start) }

type shardResult struct {
	shard int
	err   error
}

// run reports whether it has got enough.
func (g *gather) run() bool {
	ctx, cancel := context.WithCancel(g.reader.ctx)
	results, pending := make(chan shardResult), 0
	race := g.reader.c.tail.startRace(g.width(), nodesOf(g.firstCopies(g.next()))...)
	defer func() {
		g.endRace(race)
		for cancel(); pending > 0; pending-- {
			<-results
		}
	}()
	for !g.enough() {
		for _, i := range g.next() {
			shard := &g.shards[i]
			if shard.asked, shard.has = shard.wanted, (span{}); g.decoding {
				shard.asked = g.whole
			}
			c, asked := shard.copies[0], shard.asked
			pending++
			go func() {
				_, err := g.reader.read(ctx, c, shard.buf[asked.start-g.whole.start:asked.end-g.whole.start], asked.start)
				results <- shardResult{i, err}
			}()
		}
		if pending == 0 {
			return false
		}
		select {
		case <-race.ticker.C:
			g.hedge(race)
		case r := <-results:
			g.note(r)
			pending--
		}
	}
	return true
}

func (g *gather) note(r shardResult) {
	shard := &g.shards[r.shard]
	if shard.has, shard.asked, shard.late = shard.asked, (span{}), false; r.err == nil {
		return
	}
	shard.has, shard.copies, shard.mayPass = span{}, shard.copies[1:], shard.mayPass || mayPass(r.err)
	g.decoding = g.decoding || len(shard.copies) == 0
	g.corrupt, g.causes = g.corrupt || errors.Is(r.err, fault.ErrCorrupt), append(g.causes, r.err.Error())
}

// next returns the shards to ask now.
func (g *gather) next() (ask []int) {
	short := g.scheme.Data
	for _, shard := range g.shards {
		if shard.has == g.whole || !shard.asked.empty() && !shard.late {
			short--
		}
	}
	for _, i := range g.order {
		shard := g.shards[i]
		if len(shard.copies) == 0 || !shard.asked.empty() {
			continue
		}
		if g.decoding && shard.has != g.whole && len(ask) < short || !g.decoding && shard.has != shard.wanted {
			ask = append(ask, i)
		}
	}
	return ask
}

// hedge stops counting on the reads under way, if other shards can stand in for them all.
func (g *gather) hedge(race *race) {
	var spare []int
	short := g.scheme.Data
	for _, i := range g.order {
		if shard := g.shards[i]; shard.has == g.whole {
			short--
		} else if len(shard.copies) > 0 && shard.asked.empty() {
			spare = append(spare, i)
		}
	}
	if len(spare) < short {
		return
	}
	choice := race.hedge(g.firstCopies(spare), short*g.width())
	if choice < 0 {
		return
	}
	at := slices.Index(g.order, spare[choice])
	g.order, g.decoding = slices.Insert(slices.Delete(g.order, at, at+1), 0, spare[choice]), true
	for i := range g.shards {
		g.shards[i].late = !g.shards[i].asked.empty()
	}
}

func (g *gather) endRace(race *race) {
	used, waiting := map[string]bool{}, map[string]bool{}
	for _, shard := range g.shards {
		if shard.late {
			waiting[shard.copies[0].Peer.GetNode()] = true
		} else if shard.has == g.whole {
			used[shard.copies[0].Peer.GetNode()] = true
		}
	}
	race.end(used, waiting)
}

// firstCopies returns the copy that each of shards is read from.
func (g *gather) firstCopies(shards []int) (copies []*wire.Copy) {
	for _, i := range shards {
		copies = append(copies, g.shards[i].copies[0])
	}
	return copies
}

// missing returns the shards that the read needs and does not have.
func (g *gather) missing() (missing []int) {
	for i, shard := range g.shards {
		if !shard.wanted.empty() && shard.has.empty() {
			missing = append(missing, i)
		}
	}
	return missing
}

func (g *gather) enough() bool {
	whole := 0
	for _, shard := range g.shards {
		if shard.has == g.whole {
			whole++
		}
	}
	return whole >= g.scheme.Data || len(g.missing()) == 0
}

func (g *gather) assemble(p []byte, offset int64) bool {
	if missing := g.missing(); len(missing) > 0 {
		shards := make([][]byte, len(g.shards))
		for i, shard := range g.shards {
			if shards[i] = shard.buf; shard.has != g.whole {
				shards[i] = shard.buf[:0] // and so rebuilt in place
			}
		}
		if err := g.scheme.Rebuild(shards, missing...); err != nil {
			g.causes = append(g.causes, err.Error())
			return false
		}
	}
	for piece := range g.scheme.Pieces(g.block.Size, offset, offset+int64(len(p))) {
		copy(p[piece.Offset-offset:][:piece.Length], g.shards[piece.Shard].buf[piece.ShardOffset-g.whole.start:])
	}
	return true
}

// failure has hope if the shards that may yet be read would suffice.
func (g *gather) failure() failure {
	hopeful, direct := 0, true
	for _, shard := range g.shards {
		if len(shard.copies) > 0 || shard.mayPass {
			hopeful++
		} else if !shard.wanted.empty() {
			direct = false
		}
	}
	return failure{g.causes, direct || hopeful >= g.scheme.Data}
}
