package client

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/wire"
)

// Usage sums up a tree of files.
type Usage struct {
	Files   int64 `json:"files"`
	Folders int64 `json:"folders"`
	Bytes   int64 `json:"bytes"`
	Stored  int64 `json:"stored"` // Bytes, counting every wanted copy
}

// Usage sums up name and all under it.
func (c *Client) Usage(ctx context.Context, name string) (usage Usage, err error) {
	err = onPath("du", name, func(abs string) error {
		s, err := c.files.Summarize(ctx, &wire.PathRequest{Path: abs})
		usage = Usage{s.GetFiles(), s.GetFolders(), s.GetBytes(), s.GetStored()}
		return err
	})
	return usage, err
}

// A Block is a part of a file, with the places where it is kept.
type Block struct {
	Offset int64   `json:"offset"`
	Length int64   `json:"length"`
	Copies []Copy  `json:"copies"`
	Coding *Coding `json:"coding,omitempty"` // if the copies are shards
}

// A Copy is a block's replica or shard on one node.
type Copy struct {
	Node   string `json:"node"`
	Tenant string `json:"tenant"`
	Env    string `json:"env"`
	Rack   string `json:"rack"`
	State  string `json:"state"`           // the node's: "ready", "busy" or "silent"
	Shard  *int   `json:"shard,omitempty"` // from 0, data shards first
}

// Blocks returns a file's blocks in order. It leaves out copies that are known
// to be corrupt and those on dead nodes.
func (c *Client) Blocks(ctx context.Context, name string) (blocks []Block, err error) {
	err = onPath("blocks", name, func(abs string) error {
		for req := (&wire.LocateRequest{Path: abs}); ; {
			page, err := c.files.Locate(ctx, req)
			if err != nil {
				return err
			} else if page.Info.GetDir() {
				return ErrIsDir
			}
			for _, b := range page.Blocks {
				blocks, req.Offset = append(blocks, blockOf(b)), b.Offset+b.Length
			}
			if req.File = page.Info.GetId(); len(page.Blocks) == 0 || req.Offset >= page.Info.GetSize() {
				return nil
			}
		}
	})
	return blocks, err
}

func blockOf(b *wire.Block) Block {
	block := Block{Offset: b.Offset, Length: b.Length, Copies: []Copy{}, Coding: codingOf(b.Coding)}
	slices.SortStableFunc(b.Copies, func(a, b *wire.Copy) int { return cmp.Compare(a.Shard, b.Shard) })
	for _, c := range b.Copies {
		place := Copy{Node: c.Peer.GetNode(), Tenant: c.Tenant, Env: c.Env, Rack: c.Rack, State: strings.ToLower(c.State.String())}
		if b.Coding != nil {
			place.Shard = new(int(c.Shard))
		}
		if c.State != wire.Copy_DAMAGED {
			block.Copies = append(block.Copies, place)
		}
	}
	return block
}

// Health says how well a tree of files is kept. Only copies on live nodes count.
type Health struct {
	Files    int64 `json:"files"`
	Blocks   int64 `json:"blocks"`
	Degraded int64 `json:"degraded"` // blocks with fewer copies than wanted
	Lost     int64 `json:"lost"`     // blocks with none, or too few shards to decode
	// Narrow counts blocks whose copies share an environment, tenant or rack
	// although the cluster allows better.
	Narrow int64 `json:"narrow"`
	// AtRisk counts blocks that one failure would lose, whatever the cluster allows.
	AtRisk Risks `json:"at_risk"`
	// Unverified counts copies that Verify could not read for now.
	Unverified int64    `json:"unverified,omitempty"`
	LostFiles  []string `json:"lost_files,omitempty"` // the first hundred
}

// Risks count the blocks that would be lost with all nodes of one environment,
// one tenant, or one rack.
type Risks struct {
	Environment int64 `json:"environment"`
	Tenant      int64 `json:"tenant"`
	Rack        int64 `json:"rack"`
}

// Check reports on name and all under it from what the server knows.
func (c *Client) Check(ctx context.Context, name string) (Health, error) {
	return c.check(ctx, name, false)
}

// Verify is Check, but has every copy read and compared with its checksums.
// Those that are bad are then replaced.
func (c *Client) Verify(ctx context.Context, name string) (Health, error) {
	return c.check(ctx, name, true)
}

func (c *Client) check(ctx context.Context, name string, verify bool) (health Health, err error) {
	err = onPath("check", name, func(abs string) error {
		r, err := c.files.Check(ctx, &wire.CheckRequest{Path: abs, Verify: verify})
		if err == nil {
			health = Health{r.Files, r.Blocks, r.Degraded, r.Lost, r.Narrow, Risks{r.AtRiskEnvironment, r.AtRiskTenant, r.AtRiskRack}, r.Unverified, r.LostFiles}
		}
		return err
	})
	return health, err
}
