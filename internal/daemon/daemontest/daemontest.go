// Package daemontest runs clusters inside a test's process.
package daemontest

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/meter"
)

// giveUp only keeps a broken test from hanging. It is no measure of speed.
const giveUp = 2 * time.Minute

// A Cluster is a local cluster that is stopped when its test ends.
type Cluster struct {
	*daemon.Local
	Client *client.Client // the admin's

	t     testing.TB
	dials map[string]*meter.Dial
}

// Start returns a cluster of nodes n1, n2 and so on, each with a tenant, an
// environment and a rack of its own. Of cfg, nothing is needed.
func Start(t testing.TB, nodes int, cfg daemon.ServerConfig) *Cluster {
	t.Helper()
	cfg.Dir, cfg.Listen, cfg.Log = t.TempDir(), "127.0.0.1:0", slog.New(slog.NewTextHandler(t.Output(), nil))
	local, err := daemon.StartLocal(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	c := &Cluster{Local: local, t: t, dials: map[string]*meter.Dial{}}
	t.Cleanup(func() { c.Must(local.Close()) })
	for i := 1; i <= nodes; i++ {
		c.Add(daemon.AgentConfig{Name: fmt.Sprint("n", i)})
	}
	c.Client = c.Dial()
	return c
}

// Add starts another node, by default with 4 cores of which tasks get two.
func (c *Cluster) Add(cfg daemon.AgentConfig) {
	c.t.Helper()
	if cfg.Capacity == (tenancy.Resources{}) {
		cfg.Capacity = tenancy.Resources{MilliCores: 4000, Memory: 8 << 30}
	}
	c.dials[cfg.Name] = new(meter.Dial)
	cfg.Meter = c.dials[cfg.Name]
	c.Must(c.AddNode(c.t.Context(), cfg))
}

// Dial returns another client for the admin.
func (c *Cluster) Dial(opts ...client.Option) *client.Client {
	c.t.Helper()
	cl, err := client.Dial(c.Admin(), opts...)
	c.Must(err)
	c.t.Cleanup(func() { _ = cl.Close() }) // the test may have closed it
	return cl
}

// SetUsage sets what a node's tenant uses. The node notices a moment later.
func (c *Cluster) SetUsage(node string, u tenancy.Usage) { c.dials[node].Set(u) }

// Must fails the test if err is not nil.
func (c *Cluster) Must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// Eventually waits until check returns nil. It works in a cleanup too.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for wait := backoff.For(giveUp); ; {
		err := check()
		if err == nil {
			return
		}
		if !wait.Wait(context.Background()) {
			t.Fatal("still so after ", giveUp, ": ", err)
		}
	}
}
