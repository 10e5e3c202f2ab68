// Package journal owns a server's durable state. Every change is a transaction
// whose edits are appended to a fenced log and only then applied to a local
// Pebble store, so the log alone decides what has happened.
package journal

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
)

const (
	maxEntry = 1 << 20  // under etcd's default limit on a request
	maxTx    = 64 << 20 // bytes of edits
	maxGroup = 512      // transactions that share one append

	trimWeight = 32 << 20 // that the log grows by between trims

	// appendTimeout is how long a leader waits for its log before it gives up
	// the term, not knowing whether the append took effect.
	appendTimeout = 30 * time.Second
)

// ErrEnded is returned once a journal has stopped. The transaction may or may
// not have taken effect; the next leader knows.
var ErrEnded = fault.Newf(fault.ErrUnavailable, "this server no longer leads the cluster")

// A Source is a durable sequence of entries, numbered from 1.
type Source interface {
	// Bounds returns the first and last index held, or zeros.
	Bounds(ctx context.Context) (first, last uint64, err error)
	// Read returns some entries, the first of them at index.
	Read(ctx context.Context, index uint64) ([][]byte, error)
}

// A Log is a Source as the current leader has it. No one else can change it.
type Log interface {
	Source
	// Append stores entry at index, which must be the next.
	Append(ctx context.Context, index uint64, entry []byte) error
	// Trim drops those entries before the given one that no other server needs.
	Trim(ctx context.Context, before Position) error
}

// A Journal is the state as one leader sees it, for one term.
type Journal struct {
	store *Store
	log   Log
	queue chan *update
	ended chan struct{}

	// Owned by Run.
	last    Position
	replied time.Time // when the term or the period of replies began
	trimmed uint64    // the weight at the last trim
}

type update struct {
	fn    func(*Tx) error
	err   error
	hooks []func()
	done  chan struct{}
}

// Open brings store up to the end of log. Call Run to accept updates.
func Open(ctx context.Context, store *Store, log Log) (*Journal, error) {
	last, err := store.Follow(ctx, log)
	if err == nil {
		err = checkEnd(ctx, log, last)
	}
	if err != nil {
		return nil, fmt.Errorf("replay the journal: %w", err)
	}
	j := &Journal{store: store, log: log, last: last, replied: time.Now(), queue: make(chan *update), ended: make(chan struct{})}
	// A server that restarts often must not carry its whole log along.
	return j, j.trim(ctx)
}

// View calls fn on a snapshot that holds every update acknowledged so far.
func (j *Journal) View(fn func(*View) error) error {
	select {
	case <-j.ended:
		return ErrEnded
	default:
	}
	snap := j.store.db.NewSnapshot()
	v := &View{r: snap}
	err := fn(v)
	v.fail(snap.Close())
	if v.err != nil {
		return v.err
	}
	return err
}

// Update calls fn alone on the latest state and, unless fn fails, makes its
// writes durable, all or none. Every other update waits while fn runs.
func (j *Journal) Update(ctx context.Context, fn func(*Tx) error) error {
	u := &update{fn: fn, done: make(chan struct{})}
	select {
	case j.queue <- u:
	case <-j.ended:
		return ErrEnded
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	<-u.done
	return u.err
}

// Run commits updates until ctx ends or the log fails, which ends the term.
func (j *Journal) Run(ctx context.Context) error {
	defer close(j.ended)
	for {
		select {
		case <-ctx.Done():
			return nil
		case u := <-j.queue:
			// An append that has begun is seen through, so that a clean stop
			// leaves no update in doubt.
			if err := j.commit(context.WithoutCancel(ctx), u); err != nil {
				return fmt.Errorf("journal: %w", err)
			}
		}
	}
}

// commit runs first and the updates that wait behind it, and appends them as
// one. Even an update that failed is answered only after that, because it may
// have seen the writes of the others.
func (j *Journal) commit(ctx context.Context, first *update) error {
	ctx, cancel := context.WithTimeout(ctx, appendTimeout)
	defer cancel()

	g := group{batch: j.store.db.NewIndexedBatch()}
	err := g.add(j.store.db, first)
	for waiting := true; waiting && err == nil && len(g.updates) < maxGroup && g.size < maxEntry/2; {
		select {
		case u := <-j.queue:
			err = g.add(j.store.db, u)
		default:
			waiting = false
		}
	}
	if err == nil && len(g.edits) > 0 {
		if err = j.append(ctx, g.edits); err == nil {
			err = j.store.apply(g.batch, j.last)
		}
	}
	for _, u := range g.updates {
		if err != nil {
			u.err = ErrEnded
		} else {
			for _, hook := range u.hooks {
				hook()
			}
		}
		close(u.done)
	}
	if err := errors.Join(err, g.batch.Close()); err != nil || j.last.Weight-j.trimmed < trimWeight {
		return err
	}
	return j.trim(ctx)
}

func (j *Journal) append(ctx context.Context, edits []*record.Edit) error {
	rest, err := proto.Marshal(&record.Batch{Edits: edits})
	if err != nil {
		return err
	}
	for first := true; len(rest) > 0; first = false {
		n := min(len(rest), maxEntry)
		entry, at := j.last.Seal(&record.Entry{First: first, Last: n == len(rest), Part: rest[:n]})
		if err := j.log.Append(ctx, at.Index, entry); err != nil {
			return err
		}
		rest, j.last = rest[n:], at
	}
	return nil
}

// trim drops the entries that the store holds durably, all but the last, which
// keeps the log's place.
func (j *Journal) trim(ctx context.Context) error {
	if err := j.store.Sync(); err != nil {
		return err
	}
	j.trimmed = j.last.Weight
	return j.log.Trim(ctx, j.store.Durable())
}

// A group is the updates that share one append.
type group struct {
	batch   *pebble.Batch
	updates []*update
	edits   []*record.Edit
	size    int
}

func (g *group) add(db *pebble.DB, u *update) error {
	g.updates = append(g.updates, u)
	tx := &Tx{View: &View{r: g.batch}, batch: g.batch}
	u.err = fault.Contain(func() error { return u.fn(tx) })
	if tx.err != nil {
		u.err = tx.err
	} else if tx.size > maxTx {
		u.err = fault.Newf(fs.ErrInvalid, "the change takes %d MiB to record, over the limit of %d MiB; split it", tx.size>>20, maxTx>>20)
	}
	if u.err == nil {
		u.hooks = tx.hooks
		g.edits = append(g.edits, tx.edits...)
		g.size += tx.size
		return nil
	}
	if len(tx.edits) == 0 {
		return nil
	}
	// A batch cannot roll back, so build it again. This is rare: most
	// transactions check all they need before their first write.
	spoiled := g.batch
	g.batch = db.NewIndexedBatch()
	return errors.Join(spoiled.Close(), stage(g.batch, g.edits...))
}
