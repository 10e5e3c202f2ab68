package daemon_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

const diskTestBlock = 64 << 10

// A diskCluster is nodes n1 and n2, where n2 has a second disk.
type diskCluster struct {
	*daemontest.Cluster
	t    *testing.T
	disk string
}

func startDisks(t *testing.T, n2 daemon.AgentConfig) diskCluster {
	t.Parallel()
	c := diskCluster{daemontest.Start(t, 1, daemon.ServerConfig{}), t, n2.Disks[0]}
	n2.Name = "n2"
	c.Add(n2)
	return c
}

func diskTestData(blocks int) []byte {
	return bytes.Repeat([]byte("fallow.\n"), blocks*diskTestBlock/8)
}

// put stores a file on both nodes.
func (c diskCluster) put(name string, blocks int) error {
	w, err := c.Client.Create(c.t.Context(), name, &client.CreateOptions{Replicas: 2, BlockSize: diskTestBlock})
	if err != nil {
		return err
	}
	_, err = w.Write(diskTestData(blocks))
	return errors.Join(err, w.Close())
}

// expectOnN2 checks that n2 alone can serve a file.
func (c diskCluster) expectOnN2(name string, blocks int) {
	c.t.Helper()
	c.Must(c.StopNode("n1"))
	got, err := fs.ReadFile(c.Client.FS(c.t.Context()), name)
	if err != nil || !bytes.Equal(got, diskTestData(blocks)) {
		c.t.Fatalf("read %d bytes with error %v", len(got), err)
	}
	c.Must(c.StartNode(c.t.Context(), "n1"))
}

// files returns n2's sound replicas.
func (c diskCluster) files() (first, second []string) {
	first, err := filepath.Glob(c.NodeDir("n2") + "/blocks/??/*_????????")
	c.Must(err)
	second, err = filepath.Glob(c.disk + "/fallow-blocks/??/*_????????")
	c.Must(err)
	return first, second
}

// holds waits until n2 has so many replicas, and the server knows of them.
func (c diskCluster) holds(name string, want int) {
	c.t.Helper()
	daemontest.Eventually(c.t, func() error {
		if first, second := c.files(); len(first)+len(second) != want {
			return fmt.Errorf("n2 has %v and %v", first, second)
		}
		blocks, err := c.Client.Blocks(c.t.Context(), name)
		for _, b := range blocks {
			if len(b.Copies) != 2 {
				return fmt.Errorf("a block has copies %v", b.Copies)
			}
		}
		return err
	})
}

func TestDiskGoesAndReturns(t *testing.T) {
	for _, when := range []string{"running", "stopped"} {
		t.Run(when, func(t *testing.T) {
			root := t.TempDir()
			disk, away := filepath.Join(root, "disk"), filepath.Join(root, "away")
			if err := os.Mkdir(disk, 0o700); err != nil {
				t.Fatal(err)
			}
			c := startDisks(t, daemon.AgentConfig{Disks: []string{disk}})
			// The disks' room is measured apart, so either may start with a lead.
			var name string
			var total int
			daemontest.Eventually(t, func() error {
				name, total = fmt.Sprint("file", total), total+24
				c.Must(c.put(name, 24))
				if kept, lost := c.files(); len(kept) == 0 || len(lost) == 0 {
					return fmt.Errorf("the disks have %d and %d replicas", len(kept), len(lost))
				}
				return nil
			})
			id, err := os.ReadFile(c.NodeDir("n2") + "/blocks/DISK")
			c.Must(err)

			if when == "stopped" {
				c.Must(c.StopNode("n2"))
			}
			c.Must(os.Rename(disk, away))
			if when == "stopped" {
				c.Must(c.StartNode(t.Context(), "n2"))
			}
			c.holds(name, total)
			if now, err := os.ReadFile(c.NodeDir("n2") + "/blocks/DISK"); err != nil || !bytes.Equal(now, id) {
				t.Errorf("the node's identity went from %s to %s (%v)", id, now, err)
			}

			c.Must(c.StopNode("n2"))
			c.Must(os.Rename(away, disk))
			c.Must(c.StartNode(t.Context(), "n2"))
			c.holds(name, total)
			c.expectOnN2(name, 24)
		})
	}
}

func TestDiskOfAnotherNodeIsRefused(t *testing.T) {
	c := startDisks(t, daemon.AgentConfig{Disks: []string{t.TempDir()}})
	refused := func(want string) {
		t.Helper()
		err := c.AddNode(t.Context(), daemon.AgentConfig{Name: "n3", Disks: []string{c.disk}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want %q", err, want)
		}
	}
	refused("is in use")
	c.Must(c.StopNode("n2"))
	refused("holds blocks of node n2")
}

func TestScrubbingMendsUnreadData(t *testing.T) {
	c := startDisks(t, daemon.AgentConfig{Disks: []string{t.TempDir()}, ScrubEvery: time.Second})
	c.Must(c.put("file", 1))
	first, second := c.files()
	path := append(first, second...)[0]
	sound, err := os.ReadFile(path)
	c.Must(err)
	c.Must(os.WriteFile(path, bytes.ToUpper(sound), 0o600))
	daemontest.Eventually(t, func() error {
		first, second := c.files()
		for _, path := range append(first, second...) {
			if now, _ := os.ReadFile(path); bytes.Equal(now, sound) {
				return nil
			}
		}
		return errors.New("the replica is still spoilt")
	})
	daemontest.Eventually(t, func() error {
		_, err := os.Stat(c.NodeDir("n2") + "/scrub.json")
		return err
	})
}
