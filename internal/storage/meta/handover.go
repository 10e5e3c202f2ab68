package meta

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// entrances is how many nodes a client is offered, so that it can lose two.
	entrances = 3
	// A cluster is full for a holder once it has less room than this.
	leastRoom = 1 << 20
)

// Handover implements wire.FilesServer. The size that it returns stays true until the next
// node adds to it, since whatever the last one has yet to commit is refused.
func (m *Manager) Handover(ctx context.Context, l *wire.Lease) (*wire.Opened, error) {
	cluster := m.cluster()
	purgeable, err := m.mayFindRoom()
	if err != nil {
		return nil, err
	}
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Opened, error) {
		file, lease, err := m.leased(tx.View, auth.Caller(ctx), l)
		if err != nil {
			return nil, err
		} else if !lease.Plain {
			return nil, fault.Newf(fs.ErrInvalid, "only a plain writer's lease can be handed over")
		}
		if err := checkRoom(tx.View, cluster, file, purgeable); err != nil {
			return nil, err
		}
		m.dropPending(tx, file)
		lease.Id = blockmap.NextGen(tx)
		tx.Put(record.Leases.Num(file.Id), lease)
		return openedOf(file, lease), nil
	})
}

// checkRoom tells the holder itself that the cluster is full, or that a quota has refused
// the segment that is pending. A node that runs into either can only say that it has failed.
func checkRoom(v *journal.View, cluster *topology.Map, file namespace.Entry, purgeable bool) error {
	last, _ := blockmap.At(v, file.Id, file.Size)
	pending := last.GetPending().GetLength()
	grown := &record.Inode{Size: file.Size + pending, Replicas: file.Replicas, Coding: file.Coding, Uncoded: file.Uncoded, Slack: file.Slack}
	if file.Coding != nil {
		grown.Uncoded += pending
	}
	if err := file.CheckResize(v, grown); err != nil || purgeable {
		return err
	}
	ask := placement.Request{Copies: int(file.Replicas), Size: min(file.BlockSize, leastRoom)}
	if _, err := cluster.Place(ask, newRand()); errors.Is(err, fault.ErrNoSpace) {
		return err
	}
	return nil
}

func newRand() *rand.Rand { return rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) }

// Entrances implements wire.FilesServer. They are drawn as a block's nodes would be, since
// the one that writes will hold a copy.
func (m *Manager) Entrances(_ context.Context, req *wire.EntrancesRequest) (*wire.EntrancesResponse, error) {
	cluster, rng := m.cluster(), newRand()
	ask := placement.Request{Copies: entrances, Avoid: req.Avoid, Repair: true}
	if near := cluster.On(req.Host); len(near) > 0 {
		ask.Writer = near[rng.IntN(len(near))]
	}
	names, err := cluster.Place(ask, rng)
	if err != nil && len(ask.Avoid) > 0 {
		ask.Avoid = nil // a node that has failed once is better than none
		names, err = cluster.Place(ask, rng)
	}
	if err != nil {
		return nil, err
	} else if cluster.Settling && cluster.Silent > 0 && len(names) < entrances {
		return nil, errSettling
	}
	resp := new(wire.EntrancesResponse)
	for _, name := range names {
		n := cluster.Named(name)
		resp.Nodes = append(resp.Nodes, &wire.Copy{Peer: &wire.Peer{Node: name, Addr: n.Addr}, Tenant: n.Tenant, Env: n.Env, Rack: n.Rack})
	}
	return resp, nil
}

// Recover implements wire.FilesServer.
func (m *Manager) Recover(ctx context.Context, req *wire.PathRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		file, err := openToWrite(tx.View, who, req.Path)
		if err != nil {
			return err
		}
		if tx.Has(record.Leases.Num(file.Id)) {
			m.endLease(tx, file.Id)
		}
		return checkNoFeeders(tx.View, file.Id)
	}, req.Path)
}
