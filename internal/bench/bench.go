// Package bench measures Fallow against itself. Each benchmark starts a cluster
// of its own in this process, checks what it reads back, and reports ratios
// between the runs that it has made in turn.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
)

// nodes is enough for 6+3.
const nodes = 9

var sixPlusThree = client.Coding{Data: 6, Parity: 3}

// A rig is a cluster, and a client of it.
type rig struct {
	*daemon.Local
	client *client.Client
}

// withRig runs measure on a new cluster for files. Each node moves bandwidth bytes a
// second, or with 0 as many as it can.
func withRig(ctx context.Context, dir string, bandwidth int64, measure func(*rig) error) error {
	return withNodes(ctx, dir, slices.Repeat([]daemon.AgentConfig{{Bandwidth: bandwidth}}, nodes), measure)
}

// withNodes runs measure on a new cluster in a temporary folder under dir.
func withNodes(ctx context.Context, dir string, configs []daemon.AgentConfig, measure func(*rig) error) (err error) {
	if dir, err = os.MkdirTemp(dir, "fallow-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	r := new(rig)
	if r.Local, err = daemon.StartLocal(ctx, daemon.ServerConfig{Dir: dir, Listen: "127.0.0.1:0", Log: slog.New(slog.DiscardHandler)}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	for i, cfg := range configs {
		cfg.Name = nodeName(i)
		if err := r.AddNode(ctx, cfg); err != nil {
			return err
		}
	}
	if r.client, err = client.Dial(r.Admin()); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.client.Close()) }()
	return measure(r)
}

func nodeName(i int) string { return fmt.Sprint("node-", i+1) }

// pattern is random, and of a length that no cell, chunk or block divides.
var pattern = sync.OnceValue(func() []byte {
	p := make([]byte, 1<<20+7)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
})

// fill writes size bytes of the pattern, over and over.
func fill(w io.Writer, size int64) error {
	for ; size > 0; size -= int64(len(pattern())) {
		if _, err := w.Write(pattern()[:min(size, int64(len(pattern())))]); err != nil {
			return err
		}
	}
	return nil
}

// A checker takes what fill wrote, and nothing else.
type checker struct{ at int64 }

func (c *checker) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		want := pattern()[c.at%int64(len(pattern())):]
		n := min(len(rest), len(want))
		if string(rest[:n]) != string(want[:n]) {
			return 0, fmt.Errorf("what was read differs from what was written, after byte %d", c.at)
		}
		rest, c.at = rest[n:], c.at+int64(n)
	}
	return len(p), nil
}

func (c *checker) expect(size int64) error {
	if c.at != size {
		return fmt.Errorf("read %d bytes of %d", c.at, size)
	}
	return nil
}

func write(ctx context.Context, c *client.Client, name string, size int64, opts *client.CreateOptions) error {
	w, err := c.Create(ctx, name, opts)
	if err != nil {
		return err
	}
	defer w.Abort()
	if err := fill(w, size); err != nil {
		return err
	}
	return w.Close()
}

func read(ctx context.Context, c *client.Client, name string, size int64) error {
	f, err := c.Open(ctx, name)
	if err != nil {
		return err
	}
	var check checker
	if _, err := io.Copy(&check, f); err != nil {
		return err
	}
	return check.expect(size)
}

// quantile returns the value below or at which the share q of values lie.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[min(int(q*float64(len(sorted))), len(sorted)-1)]
}
