package client

import (
	"context"
	"io"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// noAllocations notes the nodes that it was last asked to avoid.
type noAllocations struct {
	wire.FilesClient
	avoided []string
}

func (s *noAllocations) Allocate(_ context.Context, req *wire.AllocateRequest, _ ...grpc.CallOption) (*wire.Allocation, error) {
	s.avoided = req.Failed
	return nil, ErrNoSpace
}

func TestNodeThatFailedQuicklyIsSoonUsedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(noAllocations)
		s := newSender(t.Context(), &Client{files: server}, new(wire.Opened))
		s.shun(&transfer.HopError{Node: "restarted", Err: io.ErrClosedPipe}, time.Millisecond)
		time.Sleep(time.Millisecond)
		s.shun(&transfer.HopError{Node: "stalled", Err: io.ErrClosedPipe}, 15*time.Second)
		for _, step := range []struct {
			pause   time.Duration
			avoided []string
		}{{0, []string{"stalled", "restarted"}}, {2 * time.Second, []string{"stalled"}}, {time.Minute, nil}} {
			time.Sleep(step.pause)
			if err := s.send(&segment{size: 4, plain: []byte("data")}, carryOn); !slices.Equal(server.avoided, step.avoided) {
				t.Errorf("after %v more, avoided %v with error %v; want %v", step.pause, server.avoided, err, step.avoided)
			}
		}
	})
}

func TestCrowdedNodeOrOneFullDiskCostsNoCopy(t *testing.T) {
	s := newSender(t.Context(), new(Client), new(wire.Opened))
	s.failing = time.Now().Add(time.Hour) // so that no pause of the test's matters
	crowded := &transfer.HopError{Node: "a", Err: wire.NewFault(fault.ErrCrowded).Err()}
	s.blame(crowded, 0)
	full := &transfer.HopError{Node: "b", Err: ErrNoSpace}
	if s.blame(full, 0); len(s.shunned) > 0 || !s.anew {
		t.Fatalf("shunned %v, and wants a new block: %v", s.shunned, s.anew)
	}
	if s.blame(full, 0); !s.shunned["b"].full {
		t.Error("a node that refused a new block too does not count as full")
	}
	s.failing = time.Now().Add(-crowdWait)
	if s.blame(crowded, 0); s.shunned["a"].until.IsZero() {
		t.Error("a node that stays crowded is not shunned")
	}
}
