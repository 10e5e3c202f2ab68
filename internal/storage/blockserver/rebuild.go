package blockserver

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// rebuildMemory bounds what is held of the other shards at a time.
const rebuildMemory = 8 << 20

// rebuild works out the start of p from the block's other shards. Where one of
// those is damaged it takes what comes before the damage, and then does without it.
func (f *fetcher) rebuild(p []byte) (int, error) {
	s := f.shard.Coding.Scheme()
	p = p[:min(len(p), rebuildMemory/s.Shards())]
	if f.others == nil {
		f.others = make([][]byte, s.Shards())
	}
	for i := range f.others {
		f.others[i] = f.others[i][:0]
	}

	untried := slices.DeleteFunc(slices.Sorted(maps.Keys(f.shard.Others)), func(i uint32) bool { return int(i) >= s.Shards() })
	failures := make([]error, s.Shards())
	for got := 0; got < s.Data; {
		if len(untried) < s.Data-got {
			return 0, errors.Join(append(failures, fmt.Errorf("fewer than %d other shards can be read at byte %d", s.Data, f.offset))...)
		}
		round := untried[:s.Data-got]
		untried = untried[len(round):]
		var reads sync.WaitGroup
		for _, i := range round {
			reads.Go(func() {
				buf := slices.Grow(f.others[i], len(p))[:len(p)]
				n, err := f.server.peers.Read(f.ctx, f.shard.Others[i], buf, f.offset)
				f.others[i], failures[i] = buf[:n], err
			})
		}
		reads.Wait()
		for _, i := range round {
			if n := len(f.others[i]); n > 0 {
				got, p = got+1, p[:min(len(p), n)]
			}
		}
	}

	for i, other := range f.others {
		f.others[i] = other[:min(len(other), len(p))]
	}
	if err := s.Rebuild(f.others, int(f.shard.Index)); err != nil {
		return 0, err
	}
	return copy(p, f.others[f.shard.Index]), nil
}
