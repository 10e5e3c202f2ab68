package client_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/chunk"
)

// takes waits until the files of the nodes' replicas have no more than so many bytes in all.
func (c cluster) takes(limit int64) {
	c.t.Helper()
	c.eventually(func() error {
		var total int64
		for _, path := range c.replicas("*") {
			info, err := os.Stat(path)
			if err != nil {
				return err
			}
			total += info.Size()
		}
		if total > limit {
			return fmt.Errorf("the nodes store %d bytes, want up to %d", total, limit)
		}
		return nil
	})
}

func TestTruncateAndConcat(t *testing.T) {
	c, ctx, data := start(t, 3), t.Context(), random(700_001)
	const cut = 300_007
	c.put("/a", data, &client.CreateOptions{BlockSize: 256 << 10})
	c.must(c.Client.SetXattr(ctx, "/a", "user.origin", []byte("crawl")))
	before, err := c.Client.Open(ctx, "/a")
	c.must(err)
	c.must(c.Client.Truncate(ctx, "/a", cut))
	c.takes(3 * chunk.FileOffset(cut))
	c.healed()
	c.put("/b", data, &client.CreateOptions{Replicas: 1})
	c.must(c.Client.Concat(ctx, "/a", "b"))
	c.expect("a", slices.Concat(data[:cut], data))
	c.healed()
	if _, err := before.ReadAt(make([]byte, 1), cut); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a reader from before the truncation gets error %v for a byte that was cut off", err)
	}
	if values, err := c.Client.Xattrs(ctx, "/a"); err != nil || string(values["user.origin"]) != "crawl" {
		t.Errorf("the attributes are %q, with error %v", values, err)
	}
	c.must(c.Client.Remove(ctx, "/a"))

	// The cut is in a short stripe, whose cells' size depends on that of the whole block.
	coded := &client.CreateOptions{Coding: &client.Coding{Data: 2, Parity: 1}}
	c.put("/coded", data, coded)
	c.put("/more", data, coded)
	c.must(c.Client.Truncate(ctx, "/coded", 690_000))
	c.must(c.Client.Concat(ctx, "/coded", "/more"))
	c.expect("coded", slices.Concat(data[:690_000], data))

	// With this much cut off, a job writes it anew.
	c.must(c.Client.Truncate(ctx, "/coded", cut))
	c.takes(3 * chunk.FileOffset(cut/2+1))
	c.expect("coded", data[:cut])
	c.healed()
}
