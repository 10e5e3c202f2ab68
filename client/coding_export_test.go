package client

import (
	"context"
	"slices"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/wire"
)

// LoseShards makes the shards for which lost is true unreadable to c: the odd
// ones by a token that their node refuses, the others by not being listed.
func (c *Client) LoseShards(lost func(shard int) bool) { c.files = losing{c.files, lost} }

type losing struct {
	wire.FilesClient
	lost func(shard int) bool
}

func (l losing) Locate(ctx context.Context, req *wire.LocateRequest, opts ...grpc.CallOption) (*wire.LocateResponse, error) {
	resp, err := l.FilesClient.Locate(ctx, req, opts...)
	for _, b := range resp.GetBlocks() {
		b.Copies = slices.DeleteFunc(b.Copies, func(c *wire.Copy) bool {
			if b.Coding == nil || !l.lost(int(c.Shard)) {
				return false
			}
			c.Peer.Token = nil
			return c.Shard%2 == 0
		})
	}
	return resp, err
}
