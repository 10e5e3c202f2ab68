package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
)

const (
	tailBlock = 1 << 20
	// A coded block gives each of its nodes as much to move as a replica does.
	codedBlock = 6 * tailBlock
	tailFiles  = 45
	// A client learns from its first blocks, and is timed on those that follow.
	learningBlocks = 120
	usualBandwidth = 64 << 20
)

// A scene holds some nodes to a bandwidth, in bytes a second.
type scene struct {
	name      string
	nodes     int
	bandwidth int64
}

var scenes = []scene{
	{"healthy", 0, 0},
	{"one-slow", 1, usualBandwidth / 20},
	{"one-frozen", 1, 1},
	{"all-slow", nodes, usualBandwidth / 20},
}

// A Tail is the 99th percentile of the seconds that a block took, without hedging
// and fail-fast writes and with them.
type Tail struct {
	Scene     string  `json:"scene"`
	Operation string  `json:"operation"`
	Without   float64 `json:"p99_seconds_without"`
	Learning  float64 `json:"p99_seconds_learning"` // of a new client
	With      float64 `json:"p99_seconds_with"`
	Added     float64 `json:"added_traffic"` // over the bytes read or written
}

// Tails times so many blocks of each kind in each scene, or as many as are begun
// within limit.
func Tails(ctx context.Context, dir string, blocks int, limit time.Duration) (results []Tail, err error) {
	for _, s := range scenes {
		err := withRig(ctx, dir, usualBandwidth, func(r *rig) error {
			if err := r.stage(ctx, s); err != nil {
				return err
			}
			for _, op := range operations {
				t := Tail{Scene: s.name, Operation: op.name}
				if err := r.compare(&t, op.size, blocks, limit, func(c *client.Client, i int) error { return op.do(ctx, c, i) }); err != nil {
					return fmt.Errorf("%s, %s: %w", s.name, op.name, err)
				}
				results = append(results, t)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}

var operations = []struct {
	name string
	size int
	do   func(ctx context.Context, c *client.Client, i int) error
}{
	{"read", tailBlock, func(ctx context.Context, c *client.Client, i int) error {
		return readBlock(ctx, c, fmt.Sprint("/replicas/", i%tailFiles), tailBlock)
	}},
	{"read 6+3", codedBlock, func(ctx context.Context, c *client.Client, i int) error {
		return readBlock(ctx, c, fmt.Sprint("/coded/", i%tailFiles), codedBlock)
	}},
	{"write", tailBlock, func(ctx context.Context, c *client.Client, _ int) error { return writeBlock(ctx, c, client.Coding{}) }},
	// 6+3 would leave no node of the nine to turn to.
	{"write 3+2", 3 * tailBlock, func(ctx context.Context, c *client.Client, _ int) error {
		return writeBlock(ctx, c, client.Coding{Data: 3, Parity: 2})
	}},
}

// stage stores the files to be read, and then slows the scene's nodes.
func (r *rig) stage(ctx context.Context, s scene) error {
	for i := range tailFiles {
		err := errors.Join(
			write(ctx, r.client, fmt.Sprint("/replicas/", i), tailBlock, nil),
			write(ctx, r.client, fmt.Sprint("/coded/", i), codedBlock, &client.CreateOptions{Coding: &sixPlusThree}),
		)
		if err != nil {
			return err
		}
	}
	for i := range s.nodes {
		cfg := daemon.AgentConfig{Name: nodeName(i), Bandwidth: s.bandwidth}
		if err := errors.Join(r.StopNode(cfg.Name), r.AddNode(ctx, cfg)); err != nil {
			return err
		}
	}
	return nil
}

func readBlock(ctx context.Context, c *client.Client, name string, size int) error {
	f, err := c.Open(ctx, name)
	if err != nil {
		return err
	}
	block := make([]byte, size)
	if _, err := f.ReadAt(block, 0); err != nil {
		return err
	}
	_, err = new(checker).Write(block)
	return err
}

// writeBlock syncs halfway, so that a node's replacement has something to copy.
func writeBlock(ctx context.Context, c *client.Client, coding client.Coding) error {
	w, err := c.Create(ctx, "/written", &client.CreateOptions{Coding: &coding, Overwrite: true})
	if err != nil {
		return err
	}
	half := int64(max(coding.Data, 1)) * tailBlock / 2
	return errors.Join(fill(w, half), w.Sync(), fill(w, half), w.Close())
}

// compare fills in t from two new clients.
func (r *rig) compare(t *Tail, size, blocks int, limit time.Duration, block func(*client.Client, int) error) (err error) {
	plain, err := client.Dial(r.Admin(), client.WithoutHedging(), client.WithoutFailFast())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, plain.Close()) }()
	smart, err := client.Dial(r.Admin())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, smart.Close()) }()

	var moved int
	for _, phase := range []struct {
		client *client.Client
		blocks int
		p99    *float64
	}{{plain, blocks, &t.Without}, {smart, min(blocks, learningBlocks), &t.Learning}, {smart, blocks, &t.With}} {
		var times []float64
		for end := time.Now().Add(limit); len(times) == 0 || len(times) < phase.blocks && time.Now().Before(end); {
			began := time.Now()
			if err := block(phase.client, len(times)); err != nil {
				return err
			}
			times = append(times, time.Since(began).Seconds())
		}
		if *phase.p99 = quantile(times, 0.99); phase.client == smart {
			moved += len(times) * size
		}
	}
	stats := smart.TailStats()
	t.Added = float64(stats.HedgeBytes+stats.RebuiltBytes+stats.ResentBytes) / float64(moved)
	return nil
}
