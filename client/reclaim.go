package client

import (
	"context"
	"errors"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/wire"
)

// reclaiming has a write that finds no room wait while the server purges trash.
type reclaiming struct{ wire.FilesClient }

func (r reclaiming) Allocate(ctx context.Context, req *wire.AllocateRequest, opts ...grpc.CallOption) (*wire.Allocation, error) {
	a, refusal := r.FilesClient.Allocate(ctx, req, opts...)
	if !errors.Is(refusal, ErrNoSpace) {
		return a, refusal
	}
	a, err := r.Reclaim(ctx, req, opts...)
	if errors.Is(err, ErrNoSpace) {
		return nil, refusal // which says what is full
	}
	return a, err
}
