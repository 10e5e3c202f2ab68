package transfer

import (
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// withPipeline serves, on fake time, nodes that each take so long over a frame.
func withPipeline(t *testing.T, frames int, took []time.Duration, test func(c *Client, pipeline []*wire.Peer, ended <-chan int)) {
	synctest.Test(t, func(t *testing.T) {
		var (
			c        Client
			pipeline []*wire.Peer
			serving  sync.WaitGroup
		)
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan int, len(took))
		for hop := range took {
			near, far := net.Pipe()
			pipeline = append(pipeline, &wire.Peer{Addr: string(rune('a' + hop))})
			c.pool.put(route{addr: pipeline[hop].Addr}, newConn(near))
			serving.Go(func() {
				Serve(ctx, far, func(ctx context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
					defer func() { ended <- hop }()
					to, finish := io.Discard, func() error { return nil }
					if len(req.Downstream) > 0 {
						u, err := c.Forward(ctx, req.Downstream, MeterOf(body))
						if err != nil {
							return err
						}
						to, finish = u, u.Finish
					}
					for range frames {
						if _, err := io.CopyN(to, body, FrameSize); err != nil {
							return err
						}
						select {
						case <-time.After(took[hop]):
						case <-ctx.Done():
							return ctx.Err()
						}
					}
					return finish()
				})
			})
		}
		synctest.Wait()
		test(&c, pipeline, ended)
		cancel()
		c.Close()
		serving.Wait()
	})
}

func TestAcksTellEachNodesOwnTime(t *testing.T) {
	const frames = 3
	took := []time.Duration{time.Millisecond, 333 * time.Millisecond, 7 * time.Millisecond}
	withPipeline(t, frames, took, func(c *Client, pipeline []*wire.Peer, _ <-chan int) {
		finished, pulses := make([][]time.Duration, len(took)), make([]int, len(took))
		u, err := c.Upload(context.Background(), pipeline, func(ack Ack) {
			if ack.Finished {
				finished[ack.Hop] = append(finished[ack.Hop], ack.Took)
			} else {
				pulses[ack.Hop]++
			}
		})
		if err == nil {
			_, _ = u.Write(make([]byte, frames*FrameSize))
			err = u.Finish()
		}
		for hop := range took {
			if err != nil || pulses[hop] == 0 || !slices.Equal(finished[hop], slices.Repeat(took[hop:hop+1], frames)) {
				t.Errorf("hop %d acked %v and %d pulses, with error %v; want %v for each frame", hop, finished[hop], pulses[hop], err, took[hop])
			}
		}
	})
}

func TestNodesLetGoOfAnAbortedWrite(t *testing.T) {
	withPipeline(t, 1, []time.Duration{0, time.Hour}, func(c *Client, pipeline []*wire.Peer, ended <-chan int) {
		u, err := c.Upload(context.Background(), pipeline, func(Ack) {})
		if err != nil {
			t.Error(err)
			return
		}
		_, _ = u.Write(make([]byte, FrameSize))
		began := time.Now()
		u.Abort()
		if _, _ = <-ended, <-ended; time.Since(began) > 2*Pulse {
			t.Errorf("the nodes went on for %v", time.Since(began))
		}
	})
}
