package client

import (
	"context"

	"github.com/fallow/fallow/internal/wire"
)

// Truncate cuts a file that nobody is writing down to size bytes, in one step. Unless that is
// its size already, it gets a new ID, and to those who have it open it is as if replaced.
func (c *Client) Truncate(ctx context.Context, name string, size int64) error {
	return onPath("truncate", name, func(abs string) error {
		_, err := c.files.Truncate(ctx, &wire.TruncateRequest{Path: abs, Size: size})
		return err
	})
}

// Concat adds the sources, in order, to the end of target and removes them, in one step that
// moves no data. All must have the same coding, and nobody may be writing any of them.
func (c *Client) Concat(ctx context.Context, target string, sources ...string) error {
	return onPath("concat", target, func(abs string) error {
		req := &wire.ConcatRequest{Target: abs}
		for _, source := range sources {
			if err := onPath("from", source, func(abs string) error {
				req.Sources = append(req.Sources, abs)
				return nil
			}); err != nil {
				return err
			}
		}
		_, err := c.files.Concat(ctx, req)
		return err
	})
}
