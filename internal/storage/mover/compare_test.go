package mover

import (
	"cmp"
	"fmt"
	"testing"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/shipping"
	"github.com/fallow/fallow/internal/wire"
)

func TestCompareFindsWhatIsMissing(t *testing.T) {
	const gib = pieceSize
	piece := func(offset, size int64, replicas uint32, degraded bool) *wire.Item {
		return &wire.Item{Name: shipping.CopyName(7, offset, uint64(size)), Inode: &record.Inode{Size: size, Replicas: replicas}, Degraded: degraded}
	}
	for name, c := range map[string]struct {
		size    int64
		lease   *record.Lease
		step    record.Operation_Step
		copies  []*wire.Item
		missing string
	}{
		"empty":                    {},
		"large":                    {size: 2*gib + 5, missing: fmt.Sprint([]int64{0, gib, gib, gib, 2 * gib, 5})},
		"copied":                   {size: 9, copies: []*wire.Item{piece(0, 4, 3, false), piece(4, 5, 3, false)}},
		"grown":                    {size: 9, copies: []*wire.Item{piece(0, 2, 3, false), piece(0, 4, 3, false)}, missing: "[4 5]"},
		"with a hole":              {size: gib + 5, copies: []*wire.Item{piece(gib, 5, 3, false)}, missing: fmt.Sprint([]int64{0, gib})},
		"with other replicas":      {size: 9, copies: []*wire.Item{piece(0, 9, 2, false)}, missing: "[0 9]"},
		"on too few nodes":         {size: 9, copies: []*wire.Item{piece(0, 9, 3, true)}, missing: "[0 9]"},
		"half a record":            {size: 9, lease: &record.Lease{Feeds: 1, Fed: 6}, step: record.Operation_COPYING},
		"half a record, to finish": {size: 9, lease: &record.Lease{Feeds: 1, Fed: 6}, step: record.Operation_FROZEN, missing: "[6 3]"},
	} {
		item := &wire.Item{Inode: &record.Inode{Id: 7, Size: c.size, Replicas: 3, BlockSize: 128 << 20}, Lease: c.lease}
		var got []int64
		for _, p := range compare(&record.Operation{Step: c.step}, []*wire.Item{item}, c.copies).missing {
			got = append(got, p.Offset, p.Length)
		}
		if want := cmp.Or(c.missing, "[]"); fmt.Sprint(got) != want {
			t.Errorf("%s: the offsets and lengths of what is missing are %v, want %s", name, got, want)
		}
	}
}
