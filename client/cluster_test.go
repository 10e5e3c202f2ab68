package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

const chunkSize = chunk.Size

// A cluster adds what tests of files need.
type cluster struct {
	*daemontest.Cluster
	t *testing.T
}

func start(t *testing.T, nodes int) cluster { return startWith(t, nodes, daemon.ServerConfig{}) }

func startWith(t *testing.T, nodes int, cfg daemon.ServerConfig) cluster {
	t.Parallel()
	return cluster{daemontest.Start(t, nodes, cfg), t}
}

// run runs a subtest on the same cluster.
func (c cluster) run(name string, test func(cluster)) {
	c.t.Run(name, func(t *testing.T) { test(cluster{c.Cluster, t}) })
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(b)
	return b
}

func (c cluster) must(err error) {
	c.t.Helper()
	c.fails(err, nil)
}

func (c cluster) fails(err, kind error) {
	c.t.Helper()
	if !errors.Is(err, kind) {
		c.t.Fatalf("got error %v, want %v", err, kind)
	}
}

func (c cluster) create(name string, opts *client.CreateOptions) *client.Writer {
	c.t.Helper()
	w, err := c.Client.Create(c.t.Context(), name, opts)
	c.must(err)
	return w
}

func (c cluster) write(w *client.Writer, data []byte) {
	c.t.Helper()
	_, err := w.Write(data)
	c.must(err)
}

func (c cluster) put(name string, data []byte, opts *client.CreateOptions) {
	c.t.Helper()
	w := c.create(name, opts)
	c.write(w, data)
	c.must(w.Close())
}

func (c cluster) read(name string) ([]byte, error) {
	return fs.ReadFile(c.Client.FS(c.t.Context()), name)
}

func (c cluster) expect(name string, want []byte) {
	c.t.Helper()
	if got, err := c.read(name); err != nil || !bytes.Equal(got, want) {
		c.t.Fatalf("read %d bytes of %s with error %v; want %d, or other ones", len(got), name, err, len(want))
	}
}

func (c cluster) blocks(name string) []client.Block {
	c.t.Helper()
	blocks, err := c.Client.Blocks(c.t.Context(), name)
	c.must(err)
	return blocks
}

// holders returns the nodes of a file's first block, sorted.
func (c cluster) holders(name string) (nodes []string) {
	c.t.Helper()
	for _, held := range c.blocks(name)[0].Copies {
		nodes = append(nodes, held.Node)
	}
	slices.Sort(nodes)
	return nodes
}

// replicas returns the replicas' files on a node, or on all that match a pattern.
func (c cluster) replicas(node string) []string {
	paths, err := filepath.Glob(filepath.Join(c.NodeDir(node), "blocks", "??", "*_*"))
	c.must(err)
	return paths
}

// spoil changes a byte in the given chunk of a node's only replica.
func (c cluster) spoil(node string, chunkNumber int64) {
	f, err := os.OpenFile(c.replicas(node)[0], os.O_RDWR, 0)
	c.must(err)
	b, at := []byte{0}, chunkNumber*chunkSize+chunkSize/2
	_, err = f.ReadAt(b, at)
	c.must(err)
	_, err = f.WriteAt([]byte{^b[0]}, at)
	c.must(errors.Join(err, f.Close()))
}

func (c cluster) eventually(check func() error) {
	c.t.Helper()
	daemontest.Eventually(c.t, check)
}

// healed waits until every block has its copies, widely spread and all sound.
func (c cluster) healed() {
	c.t.Helper()
	c.eventually(func() error {
		h, err := c.Client.Check(c.t.Context(), "/")
		if err == nil && h.Degraded+h.Lost+h.Narrow > 0 {
			err = fmt.Errorf("health is %+v", h)
		}
		return err
	})
	if h, err := c.Client.Verify(c.t.Context(), "/"); err != nil || h.Degraded+h.Lost+h.Unverified > 0 {
		c.t.Fatalf("verifying gave %+v and error %v", h, err)
	}
}

// stores waits until the nodes have so many replicas on their disks in all.
func (c cluster) stores(n int) {
	c.t.Helper()
	c.eventually(func() error {
		if paths := c.replicas("*"); len(paths) != n {
			return fmt.Errorf("the nodes store %v, want %d", paths, n)
		}
		return nil
	})
}

// sees waits until the server has so many copies of a file's first block in a state.
func (c cluster) sees(name, state string, n int) {
	c.t.Helper()
	c.eventually(func() error {
		copies := c.blocks(name)[0].Copies
		if len(slices.DeleteFunc(slices.Clone(copies), func(held client.Copy) bool { return held.State != state })) != n {
			return fmt.Errorf("the copies are %v, want %d %s", copies, n, state)
		}
		return nil
	})
}
