package etcdlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/fallow/fallow/internal/journal"
)

const (
	// giveUpAfter is how long a leader that cannot reach etcd keeps its term, and
	// so its tasks, in case no other has taken over.
	giveUpAfter = 12 * time.Second
	// keepWeight is how much of the log is kept for a server that is down.
	keepWeight = 256 << 20
	// mostWeight is how much for one that is up but stuck. It is half of etcd's quota.
	mostWeight = 1 << 30
	// compactEvery bounds the history that the roster's writes leave in etcd.
	compactEvery = 5 * time.Minute
)

// ErrDeposed is returned by a log whose term has ended.
var ErrDeposed = errors.New("the leadership has passed to another term")

// A Log is a journal.Log for one term. Each of its writes is conditional on the
// leader key being the very one that began the term.
type Log struct {
	*Seat
	// Term is higher than that of any earlier log on the shelf.
	Term int64

	began time.Time
	ended context.Context
	end   context.CancelCauseFunc
}

func newLog(s *Seat, term int64, began time.Time) *Log {
	l := &Log{Seat: s, Term: term, began: began}
	l.ended, l.end = context.WithCancelCause(context.Background())
	return l
}

// standing returns when the leadership was last certain.
func (l *Log) standing() (at time.Time, news <-chan struct{}, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.roster.Term != l.Term {
		l.end(ErrDeposed)
	}
	at = l.began
	if l.vouched.After(at) {
		at = l.vouched
	}
	return at, l.news, context.Cause(l.ended)
}

// Confirm returns at a moment when no other server can have begun a later term.
// What is read after that is not stale.
func (l *Log) Confirm(ctx context.Context) error {
	for {
		at, news, err := l.standing()
		// The monotonic clock stands still while a machine is suspended.
		age := max(time.Since(at), time.Since(at.Round(0)))
		if err != nil || age < trustFor {
			return err
		}
		select {
		case <-news:
		case <-l.ended.Done():
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Hold looks after the term until that or ctx ends, and says why.
func (l *Log) Hold(ctx context.Context) error {
	for compacted := time.Now(); ; {
		at, news, err := l.standing()
		if err != nil {
			return err
		}
		if time.Since(at) > giveUpAfter {
			l.end(fmt.Errorf("no write has reached etcd for %v", giveUpAfter))
		} else if time.Since(compacted) > compactEvery {
			compacted = time.Now()
			r, _ := l.Roster()
			l.compact(ctx, r.revision)
		}
		select {
		case <-news:
		case <-time.After(pulseEvery):
		case <-l.ended.Done():
		case <-ctx.Done():
			return nil
		}
	}
}

// Abandon ends the term without a word to etcd, and any wait for that.
func (l *Log) Abandon() { l.end(ErrDeposed) }

// Resign ends the term, so that another server need not wait for that.
func (l *Log) Resign(ctx context.Context) error {
	l.Abandon()
	return l.release(ctx, l.Term)
}

// Append implements journal.Log.
func (l *Log) Append(ctx context.Context, index uint64, entry []byte) error {
	// A try that was given up must not bring the entry back after a trim.
	next := []clientv3.Cmp{writtenAt(l.key(index), 0), exists(l.key(index - 1))}
	put, check := clientv3.OpPut(l.key(index), string(entry)), clientv3.OpGet(l.key(index))
	resp, err := l.fenced(ctx, clientv3.OpTxn(next, []clientv3.Op{put}, []clientv3.Op{check}))
	if err != nil {
		return err
	}
	if inner := resp.Responses[0].GetResponseTxn(); !inner.Succeeded {
		if found := inner.Responses[0].GetResponseRange().Kvs; len(found) == 0 || !bytes.Equal(found[0].Value, entry) {
			return fmt.Errorf("entry %d is not the next in etcd", index)
		}
	}
	return nil
}

// Trim implements journal.Log, and lets etcd reuse the space. What it drops is on
// the disk of every server that keeps up.
func (l *Log) Trim(ctx context.Context, before journal.Position) error {
	index := before.Index
	r, _ := l.Roster()
	for _, s := range r.Servers {
		kept := uint64(keepWeight)
		if r.Up(s) {
			kept = mostWeight
		}
		if s.Name != l.name && s.Durable.Weight+kept > before.Weight {
			index = min(index, s.Durable.Index)
		}
	}
	if index == 0 {
		return nil
	}
	resp, err := l.fenced(ctx, clientv3.OpDelete(l.key(0), clientv3.WithRange(l.key(index))))
	if err == nil {
		l.compact(ctx, resp.Header.Revision)
	}
	return err
}

func (l *Log) compact(ctx context.Context, revision int64) {
	ctx, cancel := context.WithTimeout(ctx, firstTry)
	defer cancel()
	_, _ = l.etcd.Compact(ctx, revision) // what this one leaves, the next takes
}

// Enlist puts a server on the roster.
func (l *Log) Enlist(ctx context.Context, s Server) error {
	return l.amend(ctx, clientv3.OpTxn([]clientv3.Cmp{writtenAt(l.servers+s.Name, 0)}, []clientv3.Op{l.enter(s)}, nil))
}

// Dismiss takes a server off the roster.
func (l *Log) Dismiss(ctx context.Context, name string) error {
	return l.amend(ctx, clientv3.OpDelete(l.servers+name))
}

func (l *Log) amend(ctx context.Context, op clientv3.Op) error {
	resp, err := l.fenced(ctx, l.withRoster(op)...)
	if err == nil {
		_, err = l.note(resp, time.Time{})
	}
	return err
}

func (l *Log) fenced(ctx context.Context, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(l.ended, func() { cancel(context.Cause(l.ended)) })()
	resp, err := l.do(ctx, []clientv3.Cmp{writtenAt(l.leader, l.Term)}, ops...)
	if err == nil && !resp.Succeeded {
		l.end(ErrDeposed)
		return nil, ErrDeposed
	}
	return resp, err
}
