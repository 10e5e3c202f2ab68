package federation

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// longestWait is short, so that a server that hangs is soon found out.
	longestWait = 3 * time.Second
	// storeTimeout bounds one request to etcd, which may never answer one that was on its
	// way to a member that died.
	storeTimeout = 2 * time.Second
)

// A Store is the federation's part of an etcd.
type Store struct {
	wire.UnimplementedStoreServer
	etcd                    *clientv3.Client
	table, version, members string // two keys and a prefix
	owned                   bool
}

// NewStore returns that of a cluster. Unless the etcd is that of the first subcluster, the
// Store works only if it finds a table there, which shows that the two share it.
func NewStore(etcd *clientv3.Client, cluster string, first bool) *Store {
	prefix := "/fallow/" + cluster + "/_federation/" // which no subcluster may be named
	return &Store{etcd: etcd, table: prefix + "table", version: prefix + "version", members: prefix + "members/", owned: first}
}

var errNotHere = fault.Newf(fault.ErrUnavailable, "its etcd does not have the mount table")

// NoStore is what a leader offers whose etcd is its own.
type NoStore struct{ wire.UnimplementedStoreServer }

// Read implements wire.StoreServer.
func (NoStore) Read(context.Context, *wire.ReadStoreRequest) (*wire.StoreState, error) {
	return nil, errNotHere
}

// Beat implements wire.StoreServer.
func (NoStore) Beat(context.Context, *wire.BeatRequest) (*wire.StoreState, error) {
	return nil, errNotHere
}

// Swap implements wire.StoreServer.
func (NoStore) Swap(context.Context, *wire.SwapRequest) (*wire.StoreState, error) {
	return nil, errNotHere
}

func etcdError(err error) error {
	return fault.Newf(fault.ErrUnavailable, "etcd has not answered: %v", err)
}

// Read implements wire.StoreServer.
func (s *Store) Read(ctx context.Context, req *wire.ReadStoreRequest) (*wire.StoreState, error) {
	state, revision, err := s.read(ctx, req.Known)
	if err != nil || !req.Wait || state.Version != req.Known {
		return state, err
	}
	waiting, cancel := context.WithTimeout(ctx, longestWait)
	<-s.etcd.Watch(waiting, s.version, clientv3.WithRev(revision+1))
	cancel()
	state, _, err = s.read(ctx, req.Known)
	return state, err
}

// read does ops, and reads the state in the same transaction.
func (s *Store) read(ctx context.Context, known uint64, ops ...clientv3.Op) (_ *wire.StoreState, revision int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	resp, err := s.etcd.Txn(ctx).Then(append(ops,
		clientv3.OpGet(s.members, clientv3.WithPrefix()),
		clientv3.OpTxn([]clientv3.Cmp{s.at(known)}, nil, []clientv3.Op{clientv3.OpGet(s.table)}),
	)...).Commit()
	if err != nil {
		return nil, 0, etcdError(err)
	}
	state, replies := new(wire.StoreState), resp.Responses[len(ops):]
	for _, kv := range replies[0].GetResponseRange().Kvs {
		m := new(record.Member)
		state.Members, err = append(state.Members, m), errors.Join(err, proto.Unmarshal(kv.Value, m))
	}
	if news := replies[1].GetResponseTxn(); news.Succeeded {
		state.Version = known
	} else if found := news.Responses[0].GetResponseRange().Kvs; len(found) > 0 {
		state.Table = new(record.Federation)
		err = errors.Join(err, proto.Unmarshal(found[0].Value, state.Table))
		state.Version = state.Table.Version
	}
	if err != nil {
		return nil, 0, fmt.Errorf("the federation's state in etcd is damaged: %w", err)
	} else if state.Version == 0 && !s.owned {
		return nil, 0, errNotHere
	}
	return state, resp.Header.Revision, nil
}

func (s *Store) at(version uint64) clientv3.Cmp {
	if version == 0 {
		return clientv3.Compare(clientv3.CreateRevision(s.version), "=", 0)
	}
	return clientv3.Compare(clientv3.Value(s.version), "=", strconv.FormatUint(version, 10))
}

// Beat implements wire.StoreServer. A member that is in the state when a table is has either
// said that it has applied that, or will read it with its next beat.
func (s *Store) Beat(ctx context.Context, req *wire.BeatRequest) (*wire.StoreState, error) {
	key := s.members + req.Member.GetName()
	op, lease := clientv3.OpDelete(key), clientv3.LeaseID(req.Lease)
	if req.Life > 0 && req.Member != nil {
		var err error
		if lease, err = s.keep(ctx, lease, req.Life); err != nil {
			return nil, err
		}
		req.Member.Seen = time.Now().UnixNano()
		value, _ := proto.Marshal(req.Member) // it has been unmarshalled, or holds names
		op = clientv3.OpPut(key, string(value), clientv3.WithLease(lease))
	}
	// A newcomer wakes those who wait for a table. Or else a router that died within a beat
	// would leave its clients a credential file without the one that has just started.
	wake := clientv3.OpTxn([]clientv3.Cmp{
		clientv3.Compare(clientv3.CreateRevision(key), "=", 0), clientv3.Compare(clientv3.CreateRevision(s.version), ">", 0),
	}, []clientv3.Op{clientv3.OpPut(s.version, "", clientv3.WithIgnoreValue())}, nil)
	state, _, err := s.read(ctx, req.Member.GetVersion(), wake, op)
	if err == nil {
		state.Lease = int64(lease)
	}
	return state, err
}

// keep renews a lease, or grants another if it has run out.
func (s *Store) keep(ctx context.Context, lease clientv3.LeaseID, seconds int64) (clientv3.LeaseID, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if lease != 0 {
		if _, err := s.etcd.KeepAliveOnce(ctx, lease); err == nil {
			return lease, nil
		} else if !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return 0, etcdError(err)
		}
	}
	granted, err := s.etcd.Grant(ctx, seconds)
	if err != nil {
		return 0, etcdError(err)
	}
	return granted.ID, nil
}

// Swap implements wire.StoreServer.
func (s *Store) Swap(ctx context.Context, req *wire.SwapRequest) (*wire.StoreState, error) {
	if req.Old == 0 && !s.owned {
		return nil, errNotHere
	} else if req.Table.GetVersion() <= req.Old {
		return nil, fault.Newf(fs.ErrInvalid, "the mount table's version must rise")
	}
	value, err := proto.Marshal(req.Table)
	if err != nil {
		return nil, err
	}
	bounded, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	version := strconv.FormatUint(req.Table.GetVersion(), 10)
	resp, err := s.etcd.Txn(bounded).If(s.at(req.Old)).Then(clientv3.OpPut(s.table, string(value)), clientv3.OpPut(s.version, version)).Commit()
	if err != nil {
		return nil, etcdError(err)
	} else if resp.Succeeded {
		return &wire.StoreState{Swapped: true}, nil
	}
	state, _, err := s.read(ctx, req.Old)
	return state, err
}
