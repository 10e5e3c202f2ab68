package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// interpose puts a relay for one connection before peer. It calls midway once it
// has passed on n bytes.
func (c cluster) interpose(peer *wire.Peer, n int64, midway func()) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	to, err := net.Dial("tcp", peer.Addr)
	c.must(err)
	peer.Addr = l.Addr().String()
	var relaying sync.WaitGroup
	relaying.Go(func() {
		from, err := l.Accept()
		if err != nil {
			return
		}
		relaying.Go(func() {
			_, _ = io.Copy(from, to)
			_ = from.Close()
		})
		_, _ = io.CopyN(to, from, n)
		midway()
		_, _ = io.Copy(to, from)
	})
	c.t.Cleanup(func() {
		_, _ = l.Close(), to.Close()
		relaying.Wait()
	})
}

func TestWriterOutlivesEachPipelineNode(t *testing.T) {
	c := start(t, 4)
	data := random(2 << 20)
	for hop := range 3 {
		var victim string
		var pipelines [][]*wire.Peer
		stopped := make(chan error, 1)
		name := fmt.Sprint("hop", hop)
		c.put(name, data[:100], nil)

		writer := c.Dial()
		client.OnAllocation(writer, func(a *wire.Allocation) {
			if pipelines = append(pipelines, a.Pipeline); victim == "" {
				victim = a.Pipeline[hop].Node
				c.interpose(a.Pipeline[0], 1<<20, func() { stopped <- c.StopNode(victim) })
			}
		})
		w, err := writer.Append(t.Context(), name)
		c.must(err)
		c.write(w, data[100:])
		c.must(errors.Join(w.Close(), <-stopped))
		c.expect(name, data)
		// With another node blamed as well, the second pipeline would be short.
		if len(pipelines) != 2 || len(pipelines[1]) != 3 {
			t.Fatalf("losing %s led to the pipelines %v", victim, pipelines)
		}
		c.must(c.StartNode(t.Context(), victim))
	}
	c.healed()
}

func TestOpenFileOutlivesEachHoldersDisk(t *testing.T) {
	c := start(t, 3)
	data := random(4000)
	w := c.create("log", nil)
	for i, node := range []string{"n1", "n2", "n3"} {
		c.write(w, data[i*1000:][:1000])
		c.must(w.Sync())
		c.must(c.Reimage(t.Context(), node))
		c.expect("log", data[:(i+1)*1000])
		c.healed() // with no node dead, as that takes ten minutes
	}
	c.write(w, data[3000:])
	c.must(w.Close())
	c.expect("log", data)
}

func TestWriterOutlivesTheServer(t *testing.T) {
	c := start(t, 3)
	data := random(3000)
	named, unnamed := c.create("named", nil), c.create("unnamed", nil)
	c.write(named, data[:1000])
	c.must(named.Sync())
	c.write(named, data[1000:])
	c.write(unnamed, data)

	c.must(c.StopServer())
	closed := make(chan error)
	go func() { closed <- errors.Join(named.Close(), unnamed.Close()) }()
	c.must(c.StartServer(t.Context()))
	c.must(<-closed)
	for _, name := range []string{"named", "unnamed"} {
		c.expect(name, data)
		if blocks := c.blocks(name); len(blocks) != 1 || len(blocks[0].Copies) != 3 {
			t.Errorf("%s has the blocks %v", name, blocks)
		}
	}
}

func TestBusyNodesAreLeftAlone(t *testing.T) {
	c := start(t, 3)
	data := random(1000)
	c.put("file", data, &client.CreateOptions{Replicas: 2})
	holders := c.holders("file")
	for _, node := range holders {
		c.SetUsage(node, tenancy.Usage{CPU: 1})
	}
	c.sees("file", "busy", 2)

	hasty, err := c.Dial(client.WithPatience(0)).Open(t.Context(), "file")
	c.must(err)
	_, err = hasty.Read(make([]byte, 1))
	c.fails(err, client.ErrUnavailable)
	read := make(chan error)
	go func() {
		got, err := c.read("file")
		if err == nil && !bytes.Equal(got, data) {
			err = errors.New("read the wrong bytes")
		}
		read <- err
	}()

	c.put("meanwhile", data, &client.CreateOptions{Replicas: 2})
	if got := c.holders("meanwhile"); len(got) != 1 || slices.Contains(holders, got[0]) {
		t.Errorf("wrote to %v while %v were busy", got, holders)
	}
	c.SetUsage(holders[0], tenancy.Usage{})
	c.must(<-read)
	c.sees("meanwhile", "ready", 2)
}

func TestLentSpace(t *testing.T) {
	const lent = 1 << 20
	c := start(t, 0)
	for _, name := range []string{"n1", "n2", "n3"} {
		c.Add(daemon.AgentConfig{Name: name, Space: lent})
	}
	data := random(lent * 6 / 10)
	c.put("first", data, nil)
	putSecond := func() error {
		w := c.create("second", nil)
		c.write(w, data)
		return w.Close()
	}
	c.fails(putSecond(), client.ErrNoSpace)
	c.expect("first", data)
	c.stores(3)

	c.must(c.Client.Remove(t.Context(), "first"))
	c.stores(0)
	c.eventually(putSecond) // once the nodes have reported
	c.expect("second", data)
}
