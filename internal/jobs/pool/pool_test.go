package pool

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/transcript"
)

// TestTranscripts replays testdata/*.txt, where slices have 100 bytes. The commands:
//
//	block LENGTH [near=A,B] [compressed=yes]
//	start [SPAN...]          a new pool of the blocks so far, with those committed
//	join NODE [disks=], leave NODE
//	ask NODE WEIGHT, starve NODE WEIGHT
//	spare NODE [SPAN...], commit NODE SPAN..., fail NODE SPAN...
//	orders, offers NODE
func TestTranscripts(t *testing.T) {
	transcript.Run(t, "testdata/*.txt", func() func(*transcript.Command) { return (&player{holders: map[string]*Holder{}}).play })
}

type player struct {
	blocks  []Block
	pool    *Pool
	holders map[string]*Holder
}

func spansOf(c *transcript.Command, args []string) (spans span.List) {
	for _, arg := range args {
		start, end, _ := strings.Cut(arg, "-")
		spans = append(spans, span.Span{Start: int64(c.Int(start)), End: int64(c.Int(end))})
	}
	return spans
}

func (p *player) play(c *transcript.Command) {
	var h *Holder
	if len(c.Args) > 0 {
		h = p.holders[c.Args[0]]
	}
	switch c.Name {
	case "block":
		p.blocks = append(p.blocks, Block{int64(c.Int(c.Args[0])), c.List("near"), c.Options["compressed"] != ""})
	case "start":
		p.pool = New(p.blocks, 100, spansOf(c, c.Args).Set())
		c.Say("%d bytes in %d slices", p.pool.Left(), p.pool.Slices())
	case "join":
		p.holders[c.Args[0]] = p.pool.Join(c.Args[0], c.Int(c.Options["disks"]))
	case "leave":
		p.pool.Leave(h)
	case "ask":
		p.pool.Ask(h, int64(c.Int(c.Args[1])), h.buffered, false)
	case "starve":
		p.pool.Ask(h, int64(c.Int(c.Args[1])), 0, true)
	case "spare":
		spans := spansOf(c, c.Args[1:])
		p.pool.Spare(h, spans, h.buffered-spans.Len())
	case "commit", "fail":
		switch taken, ok := p.pool.Take(h, spansOf(c, c.Args[1:])); {
		case !ok:
			c.Say("refused")
		case c.Name == "fail":
			c.Say("failure %d", p.pool.Fail(taken, h.Node))
		default:
			p.pool.Commit(taken)
			c.Say("%d bytes left", p.pool.Left())
		}
	case "offers":
		c.Say("%t", p.pool.Offers(c.Args[0]))
	case "orders":
		for _, o := range p.pool.Orders() {
			c.Say("%s: %s", o.To.Node, describe(o))
		}
	default:
		c.Unknown()
	}
}

func describe(o Order) string {
	var words []string
	for _, s := range o.Slices {
		words = append(words, fmt.Sprint(s.Start, "-", s.End))
	}
	switch {
	case o.Recall:
		return "spare some"
	case len(words) == 0:
		return "no more"
	}
	return strings.Join(words, " ")
}

// A node is a holder with what it knows: its buffer, and what its attempt has had.
type node struct {
	*Holder
	buffer []Slice
	had    span.List
}

func TestEachByteIsCommittedOnceWhateverHappens(t *testing.T) {
	names := []string{"a", "b", "c"}
	rapid.Check(t, func(t *rapid.T) {
		blocks := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Block {
			return Block{rapid.Int64Range(1, 900).Draw(t, "length"), rapid.SliceOfN(rapid.SampledFrom(names), 0, 2).Draw(t, "near"), rapid.IntRange(0, 4).Draw(t, "kind") == 4}
		}), 1, 8).Draw(t, "blocks")
		p, nodes := New(blocks, 100, nil), map[string]*node{}
		total := p.Left()
		var committed span.List

		obey := func() {
			for _, o := range p.Orders() {
				n := nodes[o.To.Node]
				n.buffer = append(n.buffer, o.Slices...)
				for _, s := range o.Slices {
					if b := blocks[s.Block]; s.Len() <= 0 || b.Compressed && s.Len() != b.Length || !b.Compressed && s.Len() > 100 {
						t.Fatalf("slice %v of %v", s, b)
					}
				}
			}
		}
		act := func(name, action string) {
			if nodes[name] == nil {
				nodes[name] = &node{Holder: p.Join(name, 1+len(nodes))}
			}
			switch n := nodes[name]; action {
			case "ask":
				p.Ask(n.Holder, 250, int64(len(n.buffer)), len(n.buffer) == 0)
			case "eat":
				for _, s := range n.buffer {
					n.had = n.had.Append(s.Span)
				}
				n.buffer = nil
			case "spare":
				var spans span.List
				for _, s := range n.buffer[len(n.buffer)/2:] {
					spans = append(spans, s.Span)
				}
				n.buffer = n.buffer[:len(n.buffer)/2]
				p.Spare(n.Holder, spans, int64(len(n.buffer)))
			case "leave":
				p.Leave(n.Holder)
				delete(nodes, name)
			default:
				taken, ok := p.Take(n.Holder, n.had)
				if _, twice := p.Take(n.Holder, n.had); !ok || twice && len(n.had) > 0 {
					t.Fatalf("taking %v: %t, and again: %t", n.had, ok, twice)
				}
				if n.had = nil; action == "fail" {
					p.Fail(taken, name)
				} else {
					p.Commit(taken)
					committed = append(committed, taken...)
				}
			}
			obey()
		}
		for range rapid.IntRange(0, 60).Draw(t, "steps") {
			act(rapid.SampledFrom(names).Draw(t, "node"), rapid.SampledFrom([]string{"ask", "ask", "eat", "eat", "spare", "leave", "fail", "commit"}).Draw(t, "action"))
		}

		// One node that is left can finish it all.
		act("a", "leave")
		act("b", "leave")
		for round := 0; p.Left() > 0; round++ {
			if round > 200 {
				t.Fatalf("%d bytes are never handed out", p.Left())
			}
			act("c", "ask")
			act("c", "eat")
			act("c", "commit")
		}
		if committed.Len() != total || !slices.Equal(committed.Set(), span.Set{{End: total}}) || p.free != 0 {
			t.Fatalf("of %d bytes, %v were committed, and a weight of %d is free", total, committed, p.free)
		}
	})
}
