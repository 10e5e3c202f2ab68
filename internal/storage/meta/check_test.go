package meta

import (
	"context"
	"io/fs"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

type verifier struct {
	noUpkeep
	verify func(node string, id uint64) error
}

func (v verifier) Verify(_ context.Context, node string, id uint64, _ *record.Block) error {
	return v.verify(node, id)
}

func TestVerifyJudgesABlockAsItIsNow(t *testing.T) {
	for name, tc := range map[string]struct {
		meanwhile              *record.Block
		holders                []string
		blocks, degraded, lost int64
	}{
		"removed":     {nil, nil, 0, 0, 0},
		"moved":       {&record.Block{Nodes: []uint64{2, 3, 4}}, []string{"n2", "n3", "n4"}, 1, 0, 0},
		"one missing": {&record.Block{Nodes: []uint64{1, 2, 3}}, []string{"n2", "n3"}, 1, 1, 0},
		"all missing": {&record.Block{Nodes: []uint64{1, 2, 3}}, nil, 1, 0, 1},
	} {
		withRig(t, func(r *rig) {
			l := r.create("/file")
			_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Gen: r.allocate(l, 0, 100), Close: true})
			r.expect(err, nil)
			r.nodes = append(r.nodes, inventory.Node{ID: 4, State: inventory.Live, Description: inventory.Description{Name: "n4"}})
			if b := tc.meanwhile; b != nil {
				b.Length, b.Replicas = 100, 3
			}
			r.upkeep = verifier{verify: func(node string, id uint64) error {
				err := r.journal.Update(r.ctx, func(tx *journal.Tx) error {
					blockmap.Put(tx, noUpkeep{}, id, tc.meanwhile)
					return nil
				})
				if err == nil && !slices.Contains(tc.holders, node) {
					return fs.ErrNotExist
				}
				return err
			}}
			got, err := r.Check(r.ctx, &wire.CheckRequest{Path: "/", Verify: true})
			if r.expect(err, nil); got.Blocks != tc.blocks || got.Degraded != tc.degraded || got.Lost != tc.lost {
				r.t.Errorf("%s: the report is %v", name, got)
			}
		})
	}
}
