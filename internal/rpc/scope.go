package rpc

import (
	"context"

	"google.golang.org/grpc/metadata"
)

// scopeHeader names the one subcluster that an operator's call is about.
const scopeHeader = "fallow-subcluster-bin"

// WithScope returns ctx for calls that are about one subcluster, unless that is empty.
func WithScope(ctx context.Context, subcluster string) context.Context {
	if subcluster == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, scopeHeader, subcluster)
}

// Scope returns the subcluster that ctx's call is about, or "" for all.
func Scope(ctx context.Context) string {
	if names := metadata.ValueFromIncomingContext(ctx, scopeHeader); len(names) > 0 {
		return names[0]
	}
	return ""
}
