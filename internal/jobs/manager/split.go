package manager

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
)

// How input is divided in advance, for a stage that cannot stream it.
const (
	minSplit = 8 << 20
	maxSplit = 128 << 20
	maxNear  = 3
)

// pack makes about a split for each core, within bounds. A large block is cut,
// and small files are put together; the blocks of one file never are, since
// they lie on different nodes. The splits keep the input's order.
func pack(blocks []*record.Split, cores int) []*record.Split {
	total := lengthOf(blocks) + int64(len(blocks))*input.OpenCost
	target := min(max(total/int64(max(cores, 1)), minSplit), maxSplit)

	var splits, group []*record.Split
	var cost int64
	for _, b := range blocks {
		piece := b.Pieces[0]
		alone := piece.Length > target || piece.Length < piece.FileSize
		if len(group) > 0 && (alone || cost+piece.Length > target) {
			splits, group, cost = append(splits, join(group)), nil, 0
		}
		if alone {
			splits = append(splits, divide([]*record.Split{b}, int(ceilDiv(piece.Length, target)))...)
			continue
		}
		group, cost = append(group, b), cost+piece.Length+input.OpenCost
	}
	if len(group) > 0 || len(splits) == 0 {
		splits = append(splits, join(group))
	}
	if len(splits) > spec.MaxTasks {
		return divide(blocks, spec.MaxTasks)
	}
	return splits
}

// divide cuts the blocks, in order, into n splits of equal length.
func divide(blocks []*record.Split, n int) []*record.Split {
	splits := make([]*record.Split, n)
	left, used := lengthOf(blocks), int64(0) // used is of blocks[0]
	for i := range splits {
		var group []*record.Split
		for want := ceilDiv(left, int64(n-i)); want > 0; {
			whole := blocks[0].Pieces[0]
			length := min(want, whole.Length-used)
			part := &record.Piece{Path: whole.Path, File: whole.File, FileSize: whole.FileSize, Offset: whole.Offset + used, Length: length}
			group = append(group, &record.Split{Pieces: []*record.Piece{part}, Near: blocks[0].Near})
			want, left, used = want-length, left-length, used+length
			if used == whole.Length {
				blocks, used = blocks[1:], 0
			}
		}
		splits[i] = join(group)
	}
	return splits
}

// join makes one split of several, near the nodes that hold most of it.
func join(group []*record.Split) *record.Split {
	joined, held := new(record.Split), map[string]int64{}
	for _, s := range group {
		joined.Pieces = append(joined.Pieces, s.Pieces[0])
		for _, node := range s.Near {
			held[node] += s.Pieces[0].Length
		}
	}
	near := slices.SortedFunc(maps.Keys(held), func(a, b string) int { return cmp.Or(cmp.Compare(held[b], held[a]), cmp.Compare(a, b)) })
	joined.Near = near[:min(len(near), maxNear)]
	return joined
}

func lengthOf(blocks []*record.Split) (n int64) {
	for _, b := range blocks {
		n += b.Pieces[0].Length
	}
	return n
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }
