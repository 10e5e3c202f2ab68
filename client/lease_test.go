package client

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/wire"
)

// renewals counts the renewals of each file's lease, and fails them all.
type renewals struct {
	wire.FilesClient
	counts map[uint64]int
}

func (r renewals) Renew(_ context.Context, req *wire.RenewRequest, _ ...grpc.CallOption) (*wire.RenewResponse, error) {
	for _, l := range req.Leases {
		r.counts[l.File]++
	}
	return nil, ErrUnavailable
}

func TestLeasesAreRenewedWhileTheirWritersLive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, server := new(Client), renewals{counts: map[uint64]int{}}
		for file, life := range []time.Duration{11 * time.Second, time.Hour} {
			ctx, cancel := context.WithTimeout(t.Context(), life)
			defer cancel()
			if _, err := c.openWriter(ctx, "create", "file", func(string) (*wire.Opened, error) {
				return &wire.Opened{Lease: &wire.Lease{File: uint64(file)}}, nil
			}); err != nil {
				t.Fatal(err)
			}
		}
		ctx, cancel := context.WithTimeout(t.Context(), 61*time.Second)
		defer cancel()
		if c.leases.renew(ctx, server); server.counts[0] != 2 || server.counts[1] != 12 {
			t.Errorf("the renewals in a minute were %v", server.counts)
		}
	})
}
