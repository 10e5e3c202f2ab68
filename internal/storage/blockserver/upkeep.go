package blockserver

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	inventoryPage = 8192
	fetchWindow   = 1 << 20
)

// Inventory implements wire.ReplicasServer.
func (s *Server) Inventory(_ *wire.Empty, stream wire.Replicas_InventoryServer) error {
	for page := range slices.Chunk(s.leaving.staying(s.store), inventoryPage) {
		list := &wire.ReplicaList{Replicas: make([]*wire.Replica, len(page))}
		for i, r := range page {
			list.Replicas[i] = &wire.Replica{Block: r.ID, Gen: r.Gen, Length: r.Length, Damaged: r.Damaged}
		}
		if err := stream.Send(list); err != nil {
			return err
		}
	}
	return nil
}

// Verify implements wire.ReplicasServer.
func (s *Server) Verify(ctx context.Context, r *wire.Replica) (*wire.Empty, error) {
	if s.busy.Load() {
		return nil, fault.ErrBusy
	}
	return &wire.Empty{}, s.store.Read(pacedWriter{ctx, s, io.Discard}, r.Block, r.Gen, 0, r.Length)
}

// Trim implements wire.ReplicasServer. It goes on past a replica that it cannot cut.
func (s *Server) Trim(ctx context.Context, list *wire.ReplicaList) (_ *wire.Empty, err error) {
	for _, r := range list.Replicas {
		err = cmp.Or(err, s.store.Trim(ctx, r.Block, r.Length))
	}
	return &wire.Empty{}, err
}

// Fetch implements wire.ReplicasServer. It returns once the new replica has
// been checked and is durable.
func (s *Server) Fetch(ctx context.Context, req *wire.FetchRequest) (*wire.Empty, error) {
	r := req.GetReplica()
	if s.busy.Load() {
		return nil, fault.ErrBusy
	}
	if err := s.leaving.check(r.GetBlock()); err != nil {
		return nil, err
	}
	source := &fetcher{ctx: ctx, server: s, sources: req.Sources, length: r.GetLength()}
	if source.shard = req.Shard; req.Shard != nil {
		if err := req.Shard.Coding.Scheme().Check(); err != nil {
			return nil, err
		}
	}
	return &wire.Empty{}, s.store.Replace(ctx, r.GetBlock(), r.GetGen(), r.GetLength(), source)
}

// A fetcher reads a block from other nodes. Where one fails it goes on with the
// next, so it can piece a block together from copies that are all damaged.
type fetcher struct {
	ctx     context.Context
	server  *Server
	sources []*wire.Peer
	offset  int64
	length  int64
	awaited bool // by a writer, so that the rate for repairs does not apply

	shard    *wire.Shard // if the block is one
	checksum uint32      // of the shard so far
	others   [][]byte    // for rebuilding it
}

func (f *fetcher) Read(p []byte) (int, error) {
	p = p[:min(int64(len(p)), fetchWindow, f.length-f.offset)]
	if len(p) == 0 {
		return 0, io.EOF
	}
	if !f.awaited {
		if err := f.server.repairs.WaitN(f.ctx, len(p)); err != nil {
			return 0, err
		}
	}
	if err := f.server.pace(f.ctx, len(p)); err != nil {
		return 0, err
	}
	n, err := f.copy(p)
	if n == 0 && f.shard != nil {
		n, err = f.rebuild(p)
	}
	switch {
	case n == 0 && errors.Is(err, fault.ErrBusy):
		return 0, fault.ErrBusy
	case n == 0:
		return 0, fault.Newf(fault.ErrLost, "no source could be read: %v", err)
	}
	if f.offset += int64(n); f.shard != nil {
		// Keeping back the last bytes keeps a wrong shard from being stored.
		if f.checksum = erasure.Checksum(f.checksum, p[:n]); f.offset == f.length && f.checksum != f.shard.Checksum {
			return 0, fault.Newf(fault.ErrLost, "shard %d came out with another checksum than its writer's", f.shard.Index)
		}
	}
	return n, nil
}

func (f *fetcher) copy(p []byte) (int, error) {
	var failures []error
	for range f.sources {
		n, err := f.server.peers.Read(f.ctx, f.sources[0], p, f.offset)
		if n > 0 {
			return n, nil
		}
		failures = append(failures, err)
		f.sources = append(f.sources[1:], f.sources[0])
	}
	return 0, errors.Join(failures...)
}
