package meta

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxLostFiles = 100
	verifiers    = 8
	verifyTries  = 3
)

// Check implements wire.FilesServer. Only copies on live nodes count.
func (m *Manager) Check(ctx context.Context, req *wire.CheckRequest) (*wire.CheckResponse, error) {
	c := &checker{cluster: m.cluster(), report: new(wire.CheckResponse)}
	if c.cluster.Settling && c.cluster.Silent > 0 {
		return nil, errSettling
	}
	var verifying errgroup.Group
	verifying.SetLimit(verifiers)
	var files int64
	err := m.view(ctx, req.Path, func(v *journal.View) error {
		return m.walk(v, auth.Caller(ctx), req.Path, func(path string, file namespace.Entry) error {
			if file.Dir {
				return nil
			}
			files++
			for e := range blockmap.From(v, file.Id, 0) {
				if e.Length == 0 || e.Start > 0 {
					continue
				}
				parts := blockmap.Parts(v, e.ID, e.Block)
				if !req.Verify {
					c.count(path, parts, c.examine(parts, func(string, int) error { return nil }))
					continue
				}
				verifying.Go(func() error { return m.verify(ctx, c, path, e.ID, parts) })
			}
			return ctx.Err()
		})
	})
	err = errors.Join(err, verifying.Wait(), ctx.Err())
	c.report.Files = files
	return c.report, err
}

// verify counts a block once its copies have been read. That may be long after
// parts were, so a copy that is missing may only have been moved, or cut or removed with
// its file. Then the block is judged as it is now.
func (m *Manager) verify(ctx context.Context, c *checker, path string, id uint64, parts []*record.Block) error {
	for tries := 1; ; tries++ {
		found := c.examine(parts, func(node string, i int) error { return m.upkeep.Verify(ctx, node, id+uint64(i), parts[i]) })
		now := parts
		if found.missing {
			err := m.journal.View(func(v *journal.View) error {
				now = blockmap.Parts(v, id, blockmap.Get(v, id))
				return nil
			})
			if err != nil || now[0] == nil {
				return err
			}
		}
		if tries == verifyTries || slices.EqualFunc(parts, now, func(a, b *record.Block) bool { return a.Length == b.Length && slices.Equal(a.Nodes, b.Nodes) }) {
			c.count(path, parts, found)
			return nil
		}
		parts = now
	}
}

type checker struct {
	cluster *topology.Map
	mu      sync.Mutex
	report  *wire.CheckResponse
}

// copies are what has been found of one block.
type copies struct {
	good       []string // with one node for each shard
	unverified int64
	missing    bool // some are not on their nodes
}

func (c *checker) examine(parts []*record.Block, verify func(node string, part int) error) (found copies) {
	for i, b := range parts {
		before := len(found.good)
		for _, id := range b.Nodes {
			n := c.cluster.Node(id)
			if n == nil || n.State != inventory.Live {
				continue
			}
			switch err := verify(n.Name, i); {
			case errors.Is(err, fault.ErrStale), errors.Is(err, fs.ErrNotExist):
				found.missing = true
				continue
			case errors.Is(err, fault.ErrCorrupt):
				continue
			case err != nil:
				found.unverified++
			}
			if b.Shard == nil || len(found.good) == before {
				found.good = append(found.good, n.Name)
			}
		}
	}
	return found
}

func (c *checker) count(path string, parts []*record.Block, found copies) {
	good := found.good
	least, wanted, grid := 1, int(parts[0].Replicas), c.cluster.Grid
	if s := parts[0].Scheme(); s.Coded() {
		least, wanted, grid = s.Data, s.Shards(), c.cluster.Coded(s.Parity)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.report
	r.Blocks++
	r.Unverified += found.unverified
	switch {
	case len(good) < least:
		r.Lost++
		if len(r.LostFiles) < maxLostFiles && !slices.Contains(r.LostFiles, path) {
			r.LostFiles = append(r.LostFiles, path)
		}
	case len(good) < wanted:
		r.Degraded++
	case len(good) == wanted && grid.Narrow(good):
		r.Narrow++
	}
	// atRisk is 1 if the block can be read now, but not after so many losses.
	atRisk := func(losses int) int64 {
		if len(good) >= least && len(good)-losses < least {
			return 1
		}
		return 0
	}
	environment, tenant, rack := grid.Heaviest(good)
	r.AtRiskEnvironment += atRisk(environment)
	r.AtRiskTenant += atRisk(tenant)
	r.AtRiskRack += atRisk(rack)
}
