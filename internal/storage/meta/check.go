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
	err := m.journal.View(func(v *journal.View) error {
		return namespace.Walk(v, auth.Caller(ctx), req.Path, func(path string, file namespace.Entry) error {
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
					c.count(path, parts, func(string, int) error { return nil })
					continue
				}
				verifying.Go(func() error {
					c.count(path, parts, func(node string, i int) error { return m.upkeep.Verify(ctx, node, e.ID+uint64(i), parts[i]) })
					return nil
				})
			}
			return ctx.Err()
		})
	})
	err = errors.Join(err, verifying.Wait(), ctx.Err())
	c.report.Files = files
	return c.report, err
}

type checker struct {
	cluster *topology.Map
	mu      sync.Mutex
	report  *wire.CheckResponse
}

func (c *checker) count(path string, parts []*record.Block, verify func(node string, part int) error) {
	var good []string // with one node for each shard
	var unverified int64
	for i, b := range parts {
		before := len(good)
		for _, id := range b.Nodes {
			n := c.cluster.Node(id)
			if n == nil || n.State != inventory.Live {
				continue
			}
			switch err := verify(n.Name, i); {
			case errors.Is(err, fault.ErrCorrupt), errors.Is(err, fault.ErrStale), errors.Is(err, fs.ErrNotExist):
				continue
			case err != nil:
				unverified++
			}
			if b.Shard == nil || len(good) == before {
				good = append(good, n.Name)
			}
		}
	}
	least, wanted, grid := 1, int(parts[0].Replicas), c.cluster.Grid
	if s := parts[0].Scheme(); s.Coded() {
		least, wanted, grid = s.Data, s.Shards(), c.cluster.Coded(s.Parity)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.report
	r.Blocks++
	r.Unverified += unverified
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
