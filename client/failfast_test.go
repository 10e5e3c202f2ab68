package client_test

import (
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/wire"
)

// freezeOnce makes a client's next write hang on its way to the first node, until thaw.
func (c cluster) freezeOnce(writer *client.Client) (victim *string, thaw func()) {
	victim = new(string)
	thawed := make(chan struct{})
	client.OnAllocation(writer, func(a *wire.Allocation) {
		if *victim != "" {
			return
		}
		var first *wire.Peer
		if a.Coding != nil {
			first = a.Shards[0].Peer
		} else {
			first = a.Pipeline[0]
		}
		*victim = first.Node
		c.interpose(first, 0, func() { <-thawed })
	})
	return victim, func() { close(thawed) }
}

func TestWriterLeavesAFrozenNode(t *testing.T) {
	const half = 1 << 20
	coded := &client.CreateOptions{Coding: &client.Coding{Data: 2, Parity: 1}}
	for name, test := range map[string]struct {
		nodes        int
		opts         *client.CreateOptions
		blocks       int
		replacements int64
	}{
		"a replica is rebuilt":   {4, nil, 1, 1},
		"a shard ends its block": {4, coded, 2, 0},
		"the last copy is kept":  {3, nil, 1, 0},
		"the last shard is kept": {3, coded, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			c, data := start(t, test.nodes), random(2*half)
			c.put("file", data[:half], test.opts)
			writer := c.Dial()
			victim, thaw := c.freezeOnce(writer)
			defer thaw()
			w, err := writer.Append(t.Context(), "file")
			c.must(err)
			c.write(w, data[half:])
			c.must(w.Close())

			blocks, stats := c.blocks("file"), writer.TailStats()
			last := blocks[len(blocks)-1].Copies
			kept := slices.ContainsFunc(last, func(held client.Copy) bool { return held.Node == *victim })
			if len(blocks) != test.blocks || len(last) != 3 || kept != (test.nodes == 3) || stats.Resends == 0 || stats.Replacements != test.replacements {
				t.Errorf("with %s frozen, got the blocks %v and %+v", *victim, blocks, stats)
			}
			c.expect("file", data)
			c.healed() // which reads every copy
			c.stores(3 * test.blocks)

			w, err = writer.Create(t.Context(), "next", test.opts)
			c.must(err)
			c.write(w, data)
			c.must(w.Close())
			if next := c.holders("next"); len(next) != 3 || slices.Contains(next, *victim) != kept {
				t.Errorf("with %s frozen, the next file went to %v", *victim, next)
			}
		})
	}
}
