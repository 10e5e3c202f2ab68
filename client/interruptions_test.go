package client_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/wire"
)

func (c cluster) restartServer() error {
	return errors.Join(c.StopServer(), c.StartServer(c.t.Context()))
}

func (c cluster) restartNode(name string) error {
	return errors.Join(c.StopNode(name), c.StartNode(c.t.Context(), name))
}

func TestRestartWhileListingsAreMissingAndRepeated(t *testing.T) {
	c := start(t, 4)
	data := random(3 * chunkSize)
	c.put("before", data, &client.CreateOptions{BlockSize: chunkSize})
	c.must(c.StopNode("n4")) // which never lists its replicas again
	c.must(c.restartServer())
	for i := range 3 {
		c.must(c.restartNode("n1")) // which breaks off its listing and sends another
		c.expect("before", data)
		c.put(fmt.Sprint("after", i), data, nil)
	}
	if h, err := c.Client.Verify(t.Context(), "/"); err != nil || h.Lost > 0 || h.Files != 4 {
		t.Fatalf("verifying gave %+v and error %v", h, err)
	}
}

func TestMoveOfAnOnlyCopyIsInterruptedAndRepeated(t *testing.T) {
	c := start(t, 0)
	add := func(name string) { c.Add(daemon.AgentConfig{Name: name, RepairRate: 4 << 20}) }
	add("n1")
	data := random(3 << 20) // half a second's move
	c.put("f", data, &client.CreateOptions{Replicas: 1})
	add("n2")
	from, to := "n1", "n2"
	for _, interrupt := range []func() error{
		func() error { return c.restartNode(to) },
		func() error { return c.restartNode(from) },
		c.restartServer,
		// Called off, so that the next move may find the block on its target.
		func() error { return c.order(&wire.OrderRequest{Node: from}) },
	} {
		c.must(c.order(&wire.OrderRequest{Node: from, Drain: true}))
		c.must(interrupt())
		c.expect("f", data)
		c.drain(from)
		c.expect("f", data)
		c.must(c.order(&wire.OrderRequest{Node: from}))
		from, to = to, from
	}
	c.healed()
	c.stores(1)
}

func TestRecodeOutlivesRestartsAndTheBalancer(t *testing.T) {
	c := start(t, 0)
	add := func(i int) { c.Add(daemon.AgentConfig{Name: fmt.Sprint("n", i), Space: 200 * chunkSize}) }
	for i := range 3 {
		add(i)
	}
	data, opts := random(54*cell), threePlusTwo()
	opts.BlockSize = 18 * cell
	c.put("f", data, &client.CreateOptions{BlockSize: 3 * cell})
	for i := range 3 {
		add(3 + i) // onto which the balancer moves the old blocks
	}
	balancing := func() error {
		for _, b := range c.blocks("f") {
			if slices.ContainsFunc(b.Copies, func(held client.Copy) bool { return held.Node >= "n3" }) {
				return nil
			}
		}
		return errors.New("no old block has moved")
	}
	recoder, step := c.Dial(), 0
	client.BeforeCommit(recoder, func() error {
		switch step++; step {
		case 1, 3:
			c.must(c.restartNode(fmt.Sprint("n", step)))
		case 2, 4:
			c.must(c.restartServer())
			c.eventually(balancing)
		}
		c.expect("f", data)
		return nil
	})
	c.must(recoder.Recode(t.Context(), "f", opts))
	c.expect("f", data)
	c.healed()
	c.stores(5 * len(c.blocks("f")))
}

func TestRepairAtFullBandwidthSilencesNoNode(t *testing.T) {
	c := start(t, 1)
	// The repair outlasts the 10 s after which a node without heartbeats is silent.
	c.put("f", random(14<<20), &client.CreateOptions{BlockSize: 1 << 20, Replicas: 2})
	c.Add(daemon.AgentConfig{Name: "n2", Bandwidth: 1 << 20})
	o := c.operator()
	c.eventually(func() error {
		list, err := o.Nodes(t.Context(), &wire.Empty{})
		c.must(err)
		if i := slices.IndexFunc(list.Nodes, func(n *wire.Node) bool { return n.State != "live" }); i >= 0 {
			t.Fatalf("during repair: %v", list.Nodes[i])
		}
		h, err := c.Client.Check(t.Context(), "/")
		if err == nil && h.Degraded > 0 {
			err = fmt.Errorf("health is %+v", h)
		}
		return err
	})
}
