package client

import (
	"context"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/wire"
)

// OnAllocation shows f each allocation, which it may alter, before it is used.
func OnAllocation(c *Client, f func(*wire.Allocation)) { c.files = allocationSpy{c.files, f} }

type allocationSpy struct {
	wire.FilesClient
	see func(*wire.Allocation)
}

func (s allocationSpy) Allocate(ctx context.Context, req *wire.AllocateRequest, opts ...grpc.CallOption) (*wire.Allocation, error) {
	a, err := s.FilesClient.Allocate(ctx, req, opts...)
	if err == nil {
		s.see(a)
	}
	return a, err
}

// BeforeCommit calls f before each commit, which an error from f prevents.
func BeforeCommit(c *Client, f func() error) { c.files = commitSpy{c.files, f} }

type commitSpy struct {
	wire.FilesClient
	before func() error
}

func (s commitSpy) Commit(ctx context.Context, req *wire.CommitRequest, opts ...grpc.CallOption) (*wire.Empty, error) {
	if err := s.before(); err != nil {
		return nil, err
	}
	return s.FilesClient.Commit(ctx, req, opts...)
}
