package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
)

// readOn reads a file as a client on the given node, whose copy comes first.
func (c cluster) readOn(node, name string) ([]byte, error) {
	f, err := c.Dial(client.WithNode(node)).Open(c.t.Context(), name)
	c.must(err)
	return io.ReadAll(f)
}

// rewritten waits until no node has a replica that is marked as damaged, and the
// server agrees.
func (c cluster) rewritten() {
	c.t.Helper()
	c.eventually(func() error {
		if paths := c.replicas("*"); slices.ContainsFunc(paths, func(p string) bool { return filepath.Ext(p) == ".damaged" }) {
			return fmt.Errorf("the nodes store %v", paths)
		}
		return nil
	})
	c.healed()
}

func TestCorruptReplicaIsNeverServedAndIsReplaced(t *testing.T) {
	for _, nodes := range []int{3, 5} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			c := start(t, nodes)
			data := random(3 * chunkSize)
			c.put("file", data, nil)
			bad := c.holders("file")[0]
			c.spoil(bad, 1)
			if got, err := c.readOn(bad, "file"); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("read %d bytes with error %v; want %d, or other ones", len(got), err, len(data))
			}
			c.rewritten()
			c.stores(3)
		})
	}
}

func TestBlockIsPiecedTogetherFromDamagedCopies(t *testing.T) {
	c := start(t, 3)
	data := random(3 * chunkSize)
	c.put("file", data, nil)
	for i, node := range c.holders("file") {
		c.spoil(node, int64(i))
	}
	c.expect("file", data)
	c.must(errorOf(c.Client.Verify(t.Context(), "file")))
	c.rewritten()

	// Damage in the same place everywhere costs that chunk and no more.
	for _, node := range c.holders("file") {
		c.spoil(node, 1)
	}
	got, err := c.readOn("n1", "file")
	if c.fails(err, client.ErrLost); !bytes.Equal(got, data[:chunkSize]) {
		t.Fatalf("read %d bytes, want the %d sound ones", len(got), chunkSize)
	}
	c.sees("file", "ready", 0)
	if h, err := c.Client.Check(t.Context(), "/"); err != nil || !slices.Equal(h.LostFiles, []string{"/file"}) {
		t.Errorf("got health %+v and error %v", h, err)
	}
	f, err := c.Client.Open(t.Context(), "file")
	c.must(err)
	if _, err := f.ReadAt(got, 2*chunkSize); err != nil || !bytes.Equal(got, data[2*chunkSize:]) {
		t.Errorf("the chunk after the damage gave error %v, or the wrong bytes", err)
	}
}

func TestDamagedReplicaWithAnUncommittedTailIsReplaced(t *testing.T) {
	c := start(t, 3)
	data := random(chunkSize)
	c.put("file", data, nil)
	// The writer gives up with its segment on the nodes, but before its commit.
	writer := c.Dial()
	client.BeforeCommit(writer, func() error { return io.ErrClosedPipe })
	w, err := writer.Append(t.Context(), "file")
	c.must(err)
	c.write(w, []byte("tail"))
	c.fails(w.Close(), io.ErrClosedPipe)

	c.spoil("n1", 0)
	c.must(errorOf(c.Client.Verify(t.Context(), "file")))
	c.rewritten()
	c.expect("file", data)
	c.must(c.Client.Remove(t.Context(), "file"))
	c.stores(0)
}

func TestShortRestartCopiesNothing(t *testing.T) {
	c := start(t, 4)
	c.put("file", random(100), nil)
	c.put("witness", random(100), &client.CreateOptions{Replicas: 1})
	holders := c.holders("file")
	away := slices.DeleteFunc(slices.Clone(holders), func(node string) bool { return node == c.holders("witness")[0] })[0]
	c.must(c.StopNode(away))
	c.sees("file", "silent", 1)

	// The witness shows that repair has been at work during the absence.
	c.must(c.Client.SetReplicas(t.Context(), "witness", 3))
	c.must(c.Client.SetReplicas(t.Context(), "file", 3))
	c.sees("witness", "ready", 3)
	c.stores(6)
	c.must(c.StartNode(t.Context(), away))
	c.healed()
	if got := c.holders("file"); !slices.Equal(got, holders) {
		t.Errorf("the copies went from %v to %v", holders, got)
	}
}

func TestDeadNodesCopiesAreRebuiltAndTrimmedOnItsReturn(t *testing.T) {
	c := startWith(t, 4, daemon.ServerConfig{DeadAfter: time.Millisecond})
	data := random(100)
	c.put("file", data, nil)
	dead := c.holders("file")[0]
	c.must(c.StopNode(dead))
	c.stores(4)
	c.must(c.StartNode(t.Context(), dead))
	c.stores(3)
	c.healed()
	c.expect("file", data)
}

func TestNarrowSpreadIsMendedWhenANodeJoins(t *testing.T) {
	c := start(t, 1)
	c.Add(daemon.AgentConfig{Name: "twin1", Tenant: "twins"})
	c.Add(daemon.AgentConfig{Name: "twin2", Tenant: "twins"})
	c.put("file", random(100), nil)
	c.healed() // as wide as the cluster allows
	c.Add(daemon.AgentConfig{Name: "n2"})
	c.eventually(func() error {
		if got := c.holders("file"); len(got) != 3 || got[1] != "n2" {
			return fmt.Errorf("the copies are on %v", got)
		}
		return nil
	})
	c.stores(3)
	c.healed()
}

func TestSetReplicas(t *testing.T) {
	c := start(t, 4)
	data := random(3 * 4096)
	c.put("file", data, &client.CreateOptions{Replicas: 1, BlockSize: 4096})
	opened, err := c.Client.Open(t.Context(), "file")
	c.must(err)
	for _, n := range []int{4, 2, 3, 1} {
		c.must(c.Client.SetReplicas(t.Context(), "file", n))
		c.stores(3 * n)
		c.healed()
	}
	if got, err := io.ReadAll(opened); err != nil || !bytes.Equal(got, data) {
		t.Errorf("a reader from before the moves got %d bytes and error %v", len(got), err)
	}
}

func TestOldCopyOfTheServerDeletesNothing(t *testing.T) {
	c := start(t, 3)
	dir, backup := filepath.Dir(c.Admin()), filepath.Join(t.TempDir(), "backup")
	restart := func(meanwhile func() error) {
		t.Helper()
		c.must(c.StopServer())
		c.must(meanwhile())
		c.must(c.StartServer(t.Context()))
	}
	swap := func() error {
		return errors.Join(os.Rename(dir, backup+"~"), os.Rename(backup, dir), os.Rename(backup+"~", backup))
	}
	c.put("early", random(1), nil)
	restart(func() error { return os.CopyFS(backup, os.DirFS(dir)) })
	c.put("late", random(2), nil)

	restart(swap)
	c.expect("early", random(1))
	c.put("in the copy", random(3), nil)
	c.stores(9)
	// A node deletes only after its audit, so this shows that all are done.
	c.must(c.Client.Remove(t.Context(), "early"))
	c.stores(6)

	restart(swap)
	c.expect("late", random(2))
	c.sees("late", "ready", 3)
}
