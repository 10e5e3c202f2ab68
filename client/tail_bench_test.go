package client_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

const (
	tailBlock = 1 << 20
	tailFiles = 45
	// A client learns from the first blocks, and is timed on those that follow.
	learningBlocks, timedBlocks = 120, 300
	tailPhase                   = 15 * time.Second // after which no block is begun
)

// BenchmarkTail compares the time to read and to write a block with and without
// hedging and fail-fast writes, on nine nodes. Run it with -benchtime 1x.
func BenchmarkTail(b *testing.B) {
	const usual = 64 << 20 // bytes a second
	for _, scene := range []struct {
		name      string
		slow      int
		bandwidth int64
	}{{"healthy", 0, 0}, {"one-slow", 1, usual / 20}, {"one-stuck", 1, 1}, {"all-slow", 9, usual / 20}} {
		b.Run(scene.name, func(b *testing.B) {
			c, data := daemontest.Start(b, 0, daemon.ServerConfig{}), random(tailBlock)
			for i := range 9 {
				c.Add(daemon.AgentConfig{Name: fmt.Sprint("n", i), Bandwidth: usual})
			}
			write := func(cl *client.Client, name string) {
				w, err := cl.Create(b.Context(), name, &client.CreateOptions{Overwrite: true})
				c.Must(err)
				// In two segments, so that there is something to rebuild.
				_, err = w.Write(data[:tailBlock/2])
				c.Must(errors.Join(err, w.Sync()))
				_, err = w.Write(data[tailBlock/2:])
				c.Must(errors.Join(err, w.Close()))
			}
			for i := range tailFiles {
				write(c.Client, fmt.Sprint(i))
			}
			for i := range scene.slow {
				c.Must(c.StopNode(fmt.Sprint("n", i)))
				c.Add(daemon.AgentConfig{Name: fmt.Sprint("n", i), Bandwidth: scene.bandwidth})
			}

			buf := make([]byte, tailBlock)
			compareTails(b, c, "read", func(cl *client.Client, i int) {
				f, err := cl.Open(b.Context(), fmt.Sprint(i%tailFiles))
				c.Must(err)
				_, err = f.ReadAt(buf, 0)
				c.Must(errors.Join(err, f.Close()))
			})
			compareTails(b, c, "write", func(cl *client.Client, _ int) { write(cl, "written") })
		})
	}
}

func compareTails(b *testing.B, c *daemontest.Cluster, what string, block func(*client.Client, int)) {
	p99 := func(cl *client.Client, blocks int) (ms float64, done int) {
		var times []time.Duration
		for end := time.Now().Add(tailPhase); len(times) < blocks && time.Now().Before(end); {
			began := time.Now()
			block(cl, len(times))
			times = append(times, time.Since(began))
		}
		slices.Sort(times)
		return times[(len(times)*99+99)/100-1].Seconds() * 1000, len(times)
	}
	without, _ := p99(c.Dial(client.WithoutHedging(), client.WithoutFailFast()), timedBlocks)
	cl := c.Dial()
	learning, first := p99(cl, learningBlocks)
	with, second := p99(cl, timedBlocks)
	stats := cl.TailStats()

	b.ReportMetric(without, what+"-p99-ms-without")
	b.ReportMetric(learning, what+"-p99-ms-learning")
	b.ReportMetric(with, what+"-p99-ms-with")
	b.ReportMetric(without/with, what+"-ratio")
	b.ReportMetric(100*float64(stats.HedgeBytes+stats.RebuiltBytes+stats.ResentBytes)/float64((first+second)*tailBlock), what+"-added-%")
}
