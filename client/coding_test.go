package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/wire"
)

const (
	cell   = 16 << 10
	stripe = 6 * cell
)

func sixPlusThree() *client.CreateOptions {
	return &client.CreateOptions{Coding: &client.Coding{Data: 6, Parity: 3, StripeSize: cell}}
}

func threePlusTwo() *client.CreateOptions {
	return &client.CreateOptions{Coding: &client.Coding{Data: 3, Parity: 2, StripeSize: cell}}
}

// onDisk returns the contents of every replica and shard, by its id.
func (c cluster) onDisk() map[string][]byte {
	contents := map[string][]byte{}
	for _, path := range c.replicas("*") {
		if data, err := os.ReadFile(path); err == nil { // else it has just been deleted
			id, _, _ := strings.Cut(filepath.Base(path), "_")
			contents[id] = data
		}
	}
	return contents
}

// shardNode returns the node of a shard of the file f.
func (c cluster) shardNode(shard int) string {
	return c.blocks("f")[0].Copies[shard].Node
}

func TestCodedFiles(t *testing.T) {
	c := start(t, 9)
	ctx := t.Context()

	c.run("space", func(c cluster) {
		data := random(wire.MaxSegment + 5*stripe + 7)
		c.put("large", data, sixPlusThree())
		c.expect("large", data)
		var stored int
		for _, shard := range c.onDisk() {
			stored += len(shard)
		}
		if ratio := float64(stored) / float64(len(data)); ratio < 1.5 || ratio > 1.501 || len(c.blocks("large")) != 1 {
			c.t.Errorf("it takes %.4f times its size, in %d blocks", ratio, len(c.blocks("large")))
		}
		c.put("small", random(100), sixPlusThree())
		if b := c.blocks("small")[0]; b.Coding != nil || len(b.Copies) != 3 {
			c.t.Errorf("a small file is kept as %+v", b)
		}
	})

	c.run("any three shards lost", func(c cluster) {
		var lost uint
		reader := c.Dial()
		reader.LoseShards(func(shard int) bool { return lost&(1<<shard) != 0 })
		sizes := []int{stripe, stripe + 1, stripe + cell - 1, 2*stripe - 1}
		if !daemontest.Long() {
			sizes = sizes[:2]
		}
		for _, size := range sizes {
			name, data := fmt.Sprint("edge", size), random(size)
			c.put(name, data, sixPlusThree())
			for lost = 0; lost < 1<<9; lost++ {
				if bits.OnesCount(lost) > 3 {
					continue
				}
				f, err := reader.Open(ctx, name)
				c.must(err)
				for _, r := range [][2]int{{0, size}, {cell - 1, cell + 1}, {size - 2, size}} {
					got := make([]byte, r[1]-r[0])
					if _, err := f.ReadAt(got, int64(r[0])); err != nil || !bytes.Equal(got, data[r[0]:r[1]]) {
						c.t.Fatalf("bytes %v of %d without shards %09b are wrong: %v", r, size, lost, err)
					}
				}
			}
		}

		lost = 0b001010101
		_, err := fs.ReadFile(reader.FS(ctx), fmt.Sprint("edge", stripe))
		if want := fmt.Sprintf("edge%d: too few shards of the block with bytes 0 to %[1]d", stripe); !errors.Is(err, client.ErrLost) || !strings.Contains(err.Error(), want) {
			c.t.Errorf("without four shards: %v", err)
		}
	})

	c.run("sync and append", func(c cluster) {
		opts := sixPlusThree()
		opts.BlockSize = 3*stripe + 1
		data, w := random(9*stripe), c.create("log", opts)
		at := 0
		for _, n := range []int{10, 20, stripe, stripe + 5, 4 * stripe} {
			c.write(w, data[at:at+n])
			c.must(w.Sync())
			at += n
			c.expect("log", data[:at])
		}
		c.must(w.Close())
		w, err := c.Client.Append(ctx, "log")
		c.must(err)
		c.write(w, data[at:])
		c.must(w.Close())
		c.expect("log", data)
		if b := c.blocks("log"); b[0].Coding != nil || b[0].Length != 30 || b[1].Length != 2*stripe+5 || b[2].Length != 3*stripe || b[2].Coding == nil {
			c.t.Errorf("the blocks are %+v", b)
		}
	})

	c.run("folders", func(c cluster) {
		c.must(c.Client.MkdirAll(ctx, "cold/hot", 0o755))
		c.must(c.Client.SetCoding(ctx, "cold", &client.Coding{Data: 4}))
		c.must(c.Client.SetCoding(ctx, "cold/hot", new(client.Coding)))
		for name, want := range map[string]int{"cold/a/b": 4, "cold/hot/a": 3, "cold/two": 2} {
			c.put(name, random(1<<20), &client.CreateOptions{Replicas: map[string]int{"cold/two": 2}[name]})
			if got := len(c.blocks(name)[0].Copies); got != want {
				c.t.Errorf("%s has %d copies, want %d", name, got, want)
			}
			c.expect(name, random(1<<20))
		}
		c.fails(c.Client.SetReplicas(ctx, "cold/a/b", 2), fs.ErrInvalid)
	})

	c.run("refusals", func(c cluster) {
		for want, opts := range map[string]*client.CreateOptions{
			"needs 14 nodes that lend space, and the cluster has 9": {Coding: &client.Coding{Data: 10, Parity: 4}},
			"there must be a data shard":                            {Coding: &client.Coding{Parity: 2}},
			"the stripe size must be":                               {Coding: &client.Coding{Data: 6, StripeSize: 1 << 30}},
			"not both":                                              {Coding: &client.Coding{Data: 2}, Replicas: 2},
		} {
			if _, err := c.Client.Create(ctx, "refused", opts); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), want) {
				c.t.Errorf("got %v, want %q", err, want)
			}
		}
	})
	c.healed()
}

func TestRecode(t *testing.T) {
	c := start(t, 5)
	ctx, data := t.Context(), random(5<<20)
	c.put("f", data, nil)
	f, err := c.Client.Open(ctx, "f")
	c.must(err)
	before, _ := f.Stat()

	// A recoding that meets a writer changes nothing.
	w, err := c.Client.Append(ctx, "f")
	c.must(err)
	c.fails(c.Client.Recode(ctx, "f", threePlusTwo()), client.ErrLeased)
	c.must(w.Close())
	c.stores(3)

	c.must(c.Client.Recode(ctx, "f", threePlusTwo()))
	c.stores(5)
	if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, data) {
		t.Errorf("a reader from before got %d bytes and %v", len(got), err)
	}
	c.must(c.Client.Recode(ctx, "f", &client.CreateOptions{Replicas: 2}))
	c.stores(2)
	c.expect("f", data)
	if after, err := c.Client.Stat(ctx, "f"); err != nil || after.Coding() != nil || !after.ModTime().Equal(before.ModTime()) {
		t.Errorf("afterwards it is %+v, %v", after, err)
	}
}

func TestShardsAreRebuiltAsTheyWere(t *testing.T) {
	c := start(t, 5)
	data := random(40*cell + 3)
	c.put("f", data, threePlusTwo())
	want := c.onDisk()
	same := func() {
		t.Helper()
		c.healed()
		c.stores(5)
		for id, shard := range c.onDisk() {
			if !bytes.Equal(shard, want[id]) {
				t.Fatalf("shard %s has changed", id)
			}
		}
	}

	// Data and parity, two at a time, until none of the first is left.
	for _, pair := range [][2]int{{0, 4}, {1, 2}, {3, 4}} {
		a, b := c.shardNode(pair[0]), c.shardNode(pair[1])
		c.must(c.StopNode(b))
		c.must(c.Reimage(t.Context(), a))
		c.must(c.Reimage(t.Context(), b))
		same()
	}

	// More shards than there is parity are damaged, each in another place.
	for i, node := range []string{"n1", "n2", "n3", "n4", "n5"} {
		c.spoil(node, int64(2*i))
	}
	c.expect("f", data)
	c.eventually(func() error {
		h, err := c.Client.Verify(t.Context(), "/")
		if err == nil && h.Degraded+h.Lost+h.Unverified > 0 {
			err = fmt.Errorf("health is %+v", h)
		}
		return err
	})
	same()
}

func TestCodedWriteOutlivesANode(t *testing.T) {
	c := start(t, 5)
	data, w := random(12*cell), c.create("f", threePlusTwo())
	c.write(w, data[:6*cell])
	c.must(w.Sync())
	victim := c.shardNode(1)
	c.must(c.StopNode(victim))
	c.write(w, data[6*cell:])
	c.must(w.Close())
	c.expect("f", data)
	if b := c.blocks("f"); len(b) != 2 || len(b[0].Copies) != 5 || len(b[1].Copies) != 4 {
		t.Errorf("the blocks are %+v", b)
	}
	c.must(c.StartNode(t.Context(), victim))
	c.healed()
	c.stores(10)
}

func TestRecodeBrokenOffAtEachStep(t *testing.T) {
	c := start(t, 5)
	data, opts := random(9*cell), threePlusTwo()
	opts.BlockSize = 3 * cell
	c.put("f", data, nil)
	crash := errors.New("crash")
	for steps := range 3 {
		dying, left := c.Dial(), steps
		client.BeforeCommit(dying, func() error {
			if left--; left < 0 {
				return crash
			}
			return nil
		})
		c.fails(dying.Recode(t.Context(), "f", opts), crash)
		c.stores(3)
		c.expect("f", data)
	}
}

func TestRecodeKeepsTheOriginalUntilTheCopyIsWhole(t *testing.T) {
	c := start(t, 5)
	data, opts := random(9*cell), threePlusTwo()
	opts.BlockSize = 3 * cell
	c.put("f", data, nil)
	away := c.holders("f")[0]
	c.must(c.StopNode(away))
	c.sees("f", "silent", 1)
	c.fails(c.Dial(client.WithPatience(3*time.Second)).Recode(t.Context(), "f", opts), client.ErrUnavailable)
	if c.blocks("f")[0].Coding != nil {
		t.Fatal("three replicas were given up for four shards of five")
	}

	// The node returns after the copy has begun, and repair makes that whole.
	patient, start := c.Dial(), sync.OnceValue(func() error { return c.StartNode(t.Context(), away) })
	client.BeforeCommit(patient, start)
	c.must(patient.Recode(t.Context(), "f", opts))
	c.expect("f", data)
	c.stores(3 * 5)
}
