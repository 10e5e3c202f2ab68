// Package etcdlog keeps the journal's log in etcd, and elects the one server
// that may write it.
package etcdlog

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
)

const (
	leaseSeconds = 5
	readPage     = 32 // entries, of up to 1 MiB each
)

// ErrDeposed is returned by a write to a log whose term has ended.
var ErrDeposed = errors.New("the leadership has passed to another term")

// A Log is a journal.Log for one term. Each of its writes is conditional on the
// leader key being the very one that began the term.
type Log struct {
	etcd    *clientv3.Client
	session *concurrency.Session
	entries string // prefix
	leading clientv3.Cmp
}

// Campaign waits until server leads the log under prefix. If an earlier run of
// the same server still holds the leadership, it is fenced off at once.
func Campaign(ctx context.Context, etcd *clientv3.Client, prefix, server string) (*Log, error) {
	session, err := concurrency.NewSession(etcd, concurrency.WithTTL(leaseSeconds))
	if err != nil {
		return nil, fmt.Errorf("take a lease from etcd: %w", err)
	}
	key := prefix + "leader"
	claim := clientv3.OpPut(key, server, clientv3.WithLease(session.Lease()))
	absent := clientv3.Compare(clientv3.CreateRevision(key), "=", 0)
	ours := clientv3.Compare(clientv3.Value(key), "=", server)
	for {
		resp, err := etcd.Txn(ctx).If(absent).Then(claim).
			Else(clientv3.OpTxn([]clientv3.Cmp{ours}, []clientv3.Op{claim}, nil)).Commit()
		if err != nil {
			return nil, errors.Join(fmt.Errorf("campaign: %w", err), session.Close())
		}
		if resp.Succeeded || resp.Responses[0].GetResponseTxn().Succeeded {
			leading := clientv3.Compare(clientv3.ModRevision(key), "=", resp.Header.Revision)
			return &Log{etcd: etcd, session: session, entries: prefix + "journal/", leading: leading}, nil
		}
		watchCtx, cancel := context.WithCancel(ctx)
		<-etcd.Watch(watchCtx, key, clientv3.WithRev(resp.Header.Revision+1))
		cancel()
	}
}

// Lapsed is closed when the leader's lease is no longer being renewed.
func (l *Log) Lapsed() <-chan struct{} { return l.session.Done() }

// Resign ends the term, so that another server need not wait out the lease.
func (l *Log) Resign() error { return l.session.Close() }

// Bounds implements journal.Log.
func (l *Log) Bounds(ctx context.Context) (first, last uint64, err error) {
	resp, err := l.etcd.Get(ctx, l.entries, clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(1))
	if err != nil || resp.Count == 0 {
		return 0, 0, err
	}
	first, err = strconv.ParseUint(strings.TrimPrefix(string(resp.Kvs[0].Key), l.entries), 16, 64)
	return first, first + uint64(resp.Count) - 1, err
}

// Read implements journal.Log.
func (l *Log) Read(ctx context.Context, index uint64) ([][]byte, error) {
	resp, err := l.etcd.Get(ctx, l.key(index), clientv3.WithRange(l.key(index+readPage)))
	if err != nil {
		return nil, err
	}
	var entries [][]byte
	for i, kv := range resp.Kvs {
		if string(kv.Key) != l.key(index+uint64(i)) {
			break
		}
		entries = append(entries, kv.Value)
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("entry %d is missing from etcd", index)
	}
	return entries, nil
}

// Append implements journal.Log.
func (l *Log) Append(ctx context.Context, index uint64, entry []byte) error {
	_, err := l.fenced(ctx, clientv3.OpPut(l.key(index), string(entry)))
	return err
}

// Trim implements journal.Log, and lets etcd reuse the space.
func (l *Log) Trim(ctx context.Context, index uint64) error {
	resp, err := l.fenced(ctx, clientv3.OpDelete(l.key(0), clientv3.WithRange(l.key(index))))
	if err != nil || resp.Responses[0].GetResponseDeleteRange().Deleted == 0 {
		return err
	}
	_, err = l.etcd.Compact(ctx, resp.Header.Revision)
	return err
}

func (l *Log) fenced(ctx context.Context, op clientv3.Op) (*clientv3.TxnResponse, error) {
	resp, err := l.etcd.Txn(ctx).If(l.leading).Then(op).Commit()
	if err == nil && !resp.Succeeded {
		err = ErrDeposed
	}
	return resp, err
}

func (l *Log) key(index uint64) string { return fmt.Sprintf("%s%016x", l.entries, index) }
