package testbed

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// canned sends the same bytes for every request, so that a flood costs its sender nothing.
type canned struct {
	encoding.CodecV2
	request []byte
}

func (c canned) Marshal(any) (mem.BufferSlice, error) {
	return mem.BufferSlice{mem.SliceBuffer(c.request)}, nil
}

// One user offers 32 GiB of requests at once, beside thousands of silent connections.
func TestFloodIsPushedBack(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("it takes all of the machine")
	}
	c := newCluster(t, 1)
	etl, err := auth.Parse([]byte(c.fallow("users", "add", "etl")))
	c.must(err)
	addr := etl.Servers()[0]
	peak := func() uint64 {
		server, err := procfs.NewProc(c.running["server"].Process.Pid)
		c.must(err)
		status, err := server.NewStatus()
		c.must(err)
		return status.VmHWM >> 20
	}
	before, silent := peak(), min(5000, lobby.Descriptors()/2)
	for range silent {
		conn, err := net.Dial("tcp", addr)
		c.must(err)
		t.Cleanup(func() { _ = conn.Close() })
	}

	request, _ := proto.Marshal(&wire.SubmitRequest{File: "job.yaml", Spec: make([]byte, 4<<20)})
	codec := grpc.ForceCodecV2(canned{encoding.GetCodecV2("proto"), request})
	ctx, stop := context.WithCancel(t.Context())
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop()
	var answered, refused atomic.Int64
	for range 8 {
		conn, err := rpc.Dial(etl, addr, auth.Server, "")
		c.must(err)
		t.Cleanup(func() { _ = conn.Close() })
		for range 1024 {
			flood.Go(func() {
				for wait := new(backoff.Backoff); wait.Wait(ctx); {
					_, err := wire.NewJobsClient(conn).Submit(ctx, nil, codec)
					if errors.Is(err, fs.ErrInvalid) {
						answered.Add(1)
					} else if errors.Is(err, fault.ErrUnavailable) && strings.Contains(err.Error(), "overloaded") {
						refused.Add(1)
					}
				}
			})
		}
	}
	c.eventually(func() error {
		if answered.Load() < 200 || refused.Load() == 0 {
			return fmt.Errorf("%d calls have been answered, and %d refused", answered.Load(), refused.Load())
		}
		return nil
	})

	began := time.Now()
	c.fallow("fs", "put", c.write("note", "still here"), "/note")
	if got := c.fallow("fs", "cat", "/note"); got != "still here" {
		t.Errorf("read %q", got)
	}
	after := peak()
	t.Logf("%d silent connections, %d calls answered and %d refused; another user's put and cat took %v; the server's peak went from %d to %d MiB",
		silent, answered.Load(), refused.Load(), time.Since(began).Round(time.Millisecond), before, after)
	if after-before > 2048 {
		t.Error("the server has taken too much memory")
	}
}
