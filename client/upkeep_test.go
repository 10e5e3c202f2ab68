package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

func (c cluster) operator() wire.ClusterClient {
	cred, err := auth.Load(c.Admin())
	c.must(err)
	leader, err := rpc.DialLeader(cred, time.Minute)
	c.must(err)
	c.t.Cleanup(func() { c.must(leader.Close()) })
	return wire.NewClusterClient(leader)
}

func (c cluster) order(req *wire.OrderRequest) error {
	_, err := c.operator().Order(c.t.Context(), req)
	return err
}

func (c cluster) awaitNode(name string, ready func(*wire.Node) bool) {
	c.t.Helper()
	o := c.operator()
	c.eventually(func() error {
		list, err := o.Nodes(c.t.Context(), &wire.Empty{})
		if err == nil && !slices.ContainsFunc(list.Nodes, func(n *wire.Node) bool { return n.Name == name && ready(n) }) {
			err = fmt.Errorf("%s is not as it should be in %v", name, list)
		}
		return err
	})
}

func (c cluster) drain(node string) {
	c.t.Helper()
	c.must(c.order(&wire.OrderRequest{Node: node, Drain: true}))
	c.awaitNode(node, func(n *wire.Node) bool { return n.Draining && n.CopiesLeft == 0 })
}

func TestDrainThenWipeUnderAnOpenFile(t *testing.T) {
	c := start(t, 4)
	data, w := random(4*chunkSize), c.create("f", nil)
	c.put("only", data, &client.CreateOptions{Replicas: 1})
	for i := range 4 {
		c.write(w, data[i*chunkSize:][:chunkSize])
		c.must(w.Sync())
		node := fmt.Sprint("n", i+1)
		c.drain(node)
		c.must(c.Reimage(t.Context(), node))
		if h, err := c.Client.Check(t.Context(), "/"); err != nil || h.Degraded+h.Lost > 0 {
			t.Fatalf("after wiping the drained %s: %+v, %v", node, h, err)
		}
		c.must(c.order(&wire.OrderRequest{Node: node}))
	}
	c.must(w.Close())
	c.expect("f", data)
	c.expect("only", data)
}

func TestDrainWhileAnotherNodeIsLost(t *testing.T) {
	c := startWith(t, 7, daemon.ServerConfig{DeadAfter: time.Second})
	data := random(20*cell + 1)
	c.put("f", data, threePlusTwo())
	want, drained, lost := c.onDisk(), c.shardNode(0), c.shardNode(1)
	c.must(c.StopNode(lost))
	c.drain(drained)
	c.healed()
	c.stores(6) // with the one on the lost node
	for id, shard := range c.onDisk() {
		if !bytes.Equal(shard, want[id]) {
			t.Errorf("shard %s has changed", id)
		}
	}
	if holders := c.holders("f"); slices.Contains(holders, drained) || len(slices.Compact(holders)) != 5 {
		t.Errorf("the shards are on %v after draining %s", holders, drained)
	}
}

func TestDrainKeepsWhatHasNowhereToGo(t *testing.T) {
	c := start(t, 3)
	c.put("f", random(10), nil)
	c.must(c.order(&wire.OrderRequest{Node: "n1", Drain: true}))
	c.put("g", random(10), nil)
	c.must(c.StopServer())
	c.must(c.StartServer(t.Context()))
	c.awaitNode("n1", func(n *wire.Node) bool { return n.State == "live" && n.Draining && n.CopiesLeft == 1 })
	c.Add(daemon.AgentConfig{Name: "n4"})
	c.awaitNode("n1", func(n *wire.Node) bool { return n.CopiesLeft == 0 })
	c.healed()
	c.fails(c.order(&wire.OrderRequest{Node: "n9", Drain: true}), fs.ErrNotExist)
}

func TestHibernate(t *testing.T) {
	c := startWith(t, 4, daemon.ServerConfig{DeadAfter: time.Second})
	c.put("f", random(10), &client.CreateOptions{Replicas: 2})
	holders := c.holders("f")
	hibernate := func(node string) error { return c.order(&wire.OrderRequest{Node: node, Hibernate: int64(time.Hour)}) }
	c.must(hibernate(holders[0]))
	c.fails(hibernate(holders[1]), fs.ErrInvalid)
	c.awaitNode(holders[1], func(n *wire.Node) bool { return n.HibernatesUntil == 0 })

	// A node that leaves later is given up for dead, but not the one that hibernates.
	other := slices.DeleteFunc([]string{"n1", "n2", "n3"}, func(n string) bool { return slices.Contains(holders, n) })[0]
	c.must(c.StopNode(holders[0]))
	c.must(c.StopNode(other))
	c.awaitNode(other, func(n *wire.Node) bool { return n.State == "dead" })
	c.awaitNode(holders[0], func(n *wire.Node) bool { return n.State == "silent" })
	c.stores(2)
	c.must(c.StartNode(t.Context(), holders[0]))
	c.awaitNode(holders[0], func(n *wire.Node) bool { return n.HibernatesUntil == 0 })

	// One that overstays is rebuilt.
	c.must(c.order(&wire.OrderRequest{Node: holders[1], Hibernate: int64(time.Second)}))
	c.must(c.StopNode(holders[1]))
	c.stores(3)
}

func (c cluster) fill(files int) {
	for i := range files {
		c.put(fmt.Sprint("f", i), random(8*chunkSize-100), &client.CreateOptions{Replicas: 2})
	}
}

func TestSpaceIsBalancedOntoNewNodes(t *testing.T) {
	c := start(t, 0)
	add := func(name, env string) { c.Add(daemon.AgentConfig{Name: name, Env: env, Space: 400 * chunkSize}) }
	add("a1", "a")
	add("b1", "b")
	c.fill(40)
	add("a2", "a")
	add("b2", "b")
	c.eventually(func() error {
		if a, b, all := len(c.replicas("a2")), len(c.replicas("b2")), len(c.replicas("*")); min(a, b) < 12 || all != 80 {
			return fmt.Errorf("the new nodes have %d and %d of %d copies", a, b, all)
		}
		return nil
	})
	c.healed()
}

func TestSpaceIsGivenBack(t *testing.T) {
	c := start(t, 2)
	c.fill(20)
	c.Add(daemon.AgentConfig{Name: "n3"})
	c.must(c.StopNode("n1"))
	c.Add(daemon.AgentConfig{Name: "n1", Space: 5 * 8 * chunkSize})
	c.eventually(func() error {
		if n := len(c.replicas("n1")); n > 5 {
			return fmt.Errorf("n1 still has %d copies", n)
		}
		return nil
	})
	c.healed()
}

func TestLostBlockHoldsUpNoMaintenance(t *testing.T) {
	c := start(t, 6)
	c.put("f", random(1<<20), &client.CreateOptions{Coding: &client.Coding{Data: 3}})
	wiped, sleeper, leaver := c.shardNode(0), c.shardNode(1), c.shardNode(2)
	hibernate := &wire.OrderRequest{Node: sleeper, Hibernate: int64(time.Hour)}
	c.fails(c.order(hibernate), fs.ErrInvalid)
	c.must(c.Reimage(t.Context(), wiped))
	c.must(c.order(hibernate))
	c.drain(leaver)
	if copies := c.blocks("f")[0].Copies; len(copies) != 2 {
		t.Errorf("the copies are %v, want the two shards that were left", copies)
	}
}

func TestHibernationCountsOnADamagedOnlyCopy(t *testing.T) {
	c := start(t, 1)
	c.put("f", random(3*chunkSize), &client.CreateOptions{Replicas: 1})
	c.spoil("n1", 1)
	c.eventually(func() error {
		if h, err := c.Client.Verify(t.Context(), "/"); err != nil || len(c.holders("f")) > 0 {
			return errors.Join(err, fmt.Errorf("the damage is not known: %+v", h))
		}
		return nil
	})
	c.fails(c.order(&wire.OrderRequest{Node: "n1", Hibernate: int64(time.Hour)}), fs.ErrInvalid)
}

func TestHibernationLeavesEnoughShards(t *testing.T) {
	c := start(t, 5)
	data := random(20 * cell)
	c.put("f", data, threePlusTwo())
	nodes := c.holders("f")
	for _, node := range nodes[:2] {
		c.must(c.order(&wire.OrderRequest{Node: node, Hibernate: int64(time.Hour)}))
		c.must(c.StopNode(node))
	}
	c.fails(c.order(&wire.OrderRequest{Node: nodes[2], Hibernate: int64(time.Hour)}), fs.ErrInvalid)
	c.expect("f", data)
}

func TestShardsAreBalancedWithinTheirEnvironments(t *testing.T) {
	const files = 30
	c := start(t, 0)
	add := func(name string) { c.Add(daemon.AgentConfig{Name: name, Env: name[:1], Space: 300 * chunkSize}) }
	add("a1")
	add("b1")
	add("c1")
	data := random(16*chunkSize - 200)
	for i := range files {
		c.put(fmt.Sprint("f", i), data, &client.CreateOptions{Coding: &client.Coding{Data: 2, Parity: 1, StripeSize: cell}})
	}
	add("a2")
	add("b2")
	add("c2")
	c.eventually(func() error {
		if moved, all := len(c.replicas("?2")), len(c.replicas("*")); moved < files*2/3 || all != 3*files {
			return fmt.Errorf("the new nodes have %d of %d shards", moved, all)
		}
		return nil
	})
	c.healed()
	if h, err := c.Client.Check(t.Context(), "/"); err != nil || h.AtRisk.Environment > 0 {
		t.Errorf("after balancing: %+v, %v", h, err)
	}
	for i := range files {
		c.expect(fmt.Sprint("f", i), data)
	}
}
