// Package etcdlog keeps the journal's log in etcd, along with a roster of the
// servers, and elects the one that may write it.
//
// Every server rewrites its entry in the roster twice a second. Another may take
// the leadership once it has seen the leader's entry unchanged for longer than
// the leader trusts a write of it. Each measures that on its own clock, so only
// the clocks' rates matter. etcd's own leases would do the same, but they start
// afresh when etcd elects, which puts the two waits end to end.
package etcdlog

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"

	"github.com/fallow/fallow/internal/backoff"
)

const (
	readPage = 32 // entries, of up to 1 MiB each
	// firstTry is how long to wait for etcd before asking again: a request that
	// was on its way to a member that died gets no answer.
	firstTry = time.Second
)

// A Shelf is one subcluster's part of an etcd. It is a journal.Source.
type Shelf struct {
	etcd                     clientv3.KV
	prefix                   string
	leader, servers, entries string // a key, and two prefixes
}

// NewShelf returns the shelf of the keys that start with prefix.
func NewShelf(etcd clientv3.KV, prefix string) *Shelf {
	return &Shelf{etcd: etcd, prefix: prefix, leader: prefix + "leader", servers: prefix + "servers/", entries: prefix + "journal/"}
}

// Bounds implements journal.Source.
func (s *Shelf) Bounds(ctx context.Context) (first, last uint64, err error) {
	resp, err := s.do(ctx, nil, clientv3.OpGet(s.entries, clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(1)))
	if err != nil {
		return 0, 0, err
	}
	found := resp.Responses[0].GetResponseRange()
	if found.Count == 0 {
		return 0, 0, nil
	}
	first, err = strconv.ParseUint(strings.TrimPrefix(string(found.Kvs[0].Key), s.entries), 16, 64)
	return first, first + uint64(found.Count) - 1, err
}

// Read implements journal.Source.
func (s *Shelf) Read(ctx context.Context, index uint64) ([][]byte, error) {
	resp, err := s.do(ctx, nil, clientv3.OpGet(s.key(index), clientv3.WithRange(s.key(index+readPage))))
	if err != nil {
		return nil, err
	}
	var entries [][]byte
	for i, kv := range resp.Responses[0].GetResponseRange().Kvs {
		if string(kv.Key) != s.key(index+uint64(i)) {
			break
		}
		entries = append(entries, kv.Value)
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("entry %d is missing from etcd", index)
	}
	return entries, nil
}

func (s *Shelf) key(index uint64) string { return fmt.Sprintf("%s%016x", s.entries, index) }

// do runs a transaction until etcd answers it or ctx ends. Any of the tries may
// take effect, so a write needs a condition that it makes false.
func (s *Shelf) do(ctx context.Context, when []clientv3.Cmp, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	for limit, wait := firstTry, new(backoff.Backoff); ; {
		try, cancel := context.WithTimeout(ctx, limit)
		resp, err := s.etcd.Txn(try).If(when...).Then(ops...).Commit()
		if try.Err() != nil {
			limit *= 2
		}
		cancel()
		if err == nil {
			return resp, nil
		}
		if refusal, ok := errors.AsType[rpctypes.EtcdError](err); ok && !passes(refusal) {
			return nil, fmt.Errorf("etcd: %w", err)
		}
		if !wait.Wait(ctx) {
			return nil, fmt.Errorf("etcd has not answered (%w): %w", err, context.Cause(ctx))
		}
	}
}

func passes(err rpctypes.EtcdError) bool {
	return err.Code() == codes.Unavailable || errors.Is(err, rpctypes.ErrTooManyRequests)
}

func exists(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), ">", 0) }

// writtenAt holds for a key that does not exist if revision is 0.
func writtenAt(key string, revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "=", revision)
}
