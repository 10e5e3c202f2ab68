package bulletin

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// answerTimeout is how long a term that has a copy waits for a board that hangs.
const answerTimeout = 2 * time.Second

var termKey, changesKey = record.Counters.Str("bulletin term"), record.Counters.Str("bulletin changes")

// A Source is the way to the board.
type Source interface {
	Follow(context.Context, *wire.FollowRequest, ...grpc.CallOption) (*wire.Bulletin, error)
}

// Jobs are a subcluster's.
type Jobs interface {
	Dismiss(tx *journal.Tx, user string, gone bool) error
	// CopyQueue stores a queue's settings, or with nil removes it.
	CopyQueue(tx *journal.Tx, name string, settings *record.Queue)
}

// A Reader keeps the copy of one subcluster, for one term.
type Reader struct {
	Subcluster string
	Source     Source
	Journal    *journal.Journal
	Directory  *directory.Directory
	Jobs       Jobs
	// Rotated and Revoked are called once a credential file or a node has been, and
	// before the board hears that it has.
	Rotated func()
	Revoked func(node string)
	Log     *slog.Logger

	applied *wire.Bookmark
	from    []byte // the next page's first key, while all records are being compared
	whole   bool   // there has been a whole copy
}

// CatchUp must come first. It makes do with the copy that there is if the board is out of
// reach, but waits if there is none: the subcluster would let in whoever has been revoked.
func (r *Reader) CatchUp(ctx context.Context) error {
	if err := r.Journal.View(func(v *journal.View) error {
		r.applied = &wire.Bookmark{Term: v.Number(termKey), Changes: v.Number(changesKey)}
		r.whole = r.applied.Term != 0
		return nil
	}); err != nil {
		return err
	}
	for wait, complaint := new(backoff.Backoff), ""; ; {
		b, err := r.fetch(ctx, false)
		switch {
		case err == nil:
			// Changes may have come while the pages were read.
			if err := r.apply(ctx, b); err != nil || !b.More && len(b.From) == 0 {
				return err
			}
			continue
		case r.whole:
			return nil // Run complains
		case err.Error() != complaint:
			complaint = err.Error()
			r.Log.Warn("waiting for the users and settings", "error", err)
		}
		if !wait.Wait(ctx) {
			return context.Cause(ctx)
		}
	}
}

// Run follows the board until ctx ends. It fails only if the copy cannot be stored.
func (r *Reader) Run(ctx context.Context) error {
	for wait, complaint := new(backoff.Backoff), ""; ctx.Err() == nil; {
		b, err := r.fetch(ctx, true)
		if err == nil {
			if err := r.apply(ctx, b); err != nil && ctx.Err() == nil {
				return err
			}
			wait, complaint = new(backoff.Backoff), ""
			continue
		}
		if ctx.Err() == nil && err.Error() != complaint {
			complaint = err.Error()
			r.Log.Warn("cannot follow the users and settings; going by the last copy", "error", err)
		}
		wait.Wait(ctx)
	}
	return nil
}

func (r *Reader) fetch(ctx context.Context, wait bool) (*wire.Bulletin, error) {
	limit := answerTimeout
	if wait || !r.whole {
		limit += longestWait
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fault.Newf(fault.ErrUnavailable, "the first subcluster has not answered"))
	defer cancel()
	return r.Source.Follow(ctx, &wire.FollowRequest{Subcluster: r.Subcluster, Applied: r.applied, From: r.from, Wait: wait})
}

// effects are what a bulletin calls for besides its writes.
type effects struct {
	rotated bool
	revoked []string
}

func (r *Reader) apply(ctx context.Context, b *wire.Bulletin) error {
	paged := len(b.From) > 0
	if !paged && len(b.Postings) == 0 {
		return nil
	}
	var e effects
	err := r.Journal.Update(ctx, func(tx *journal.Tx) error {
		for _, p := range slices.Concat(b.Postings, deletions(tx.View, b)) {
			if old := valueAt(tx.View, p.Key); (old == nil) == (p.Value == nil) && bytes.Equal(old, p.Value) {
				continue
			}
			if err := r.store(tx, p, &e); err != nil {
				return fmt.Errorf("copy the record %q: %w", p.Key, err)
			}
		}
		switch {
		case !paged || !b.More:
			tx.Put(termKey, &record.Number{Value: b.Bookmark.GetTerm()})
			tx.Put(changesKey, &record.Number{Value: b.Bookmark.GetChanges()})
		case r.whole:
			tx.Put(termKey, &record.Number{Value: 2}) // which is no board's, as theirs are odd
		}
		return nil
	})
	if err != nil {
		return err
	}
	if r.applied, r.from = b.Bookmark, nil; paged && b.More {
		r.from = b.Until
	}
	r.whole = r.whole || r.from == nil
	if e.rotated {
		r.Rotated()
	}
	for _, node := range e.revoked {
		r.Revoked(node)
	}
	return nil
}

// deletions returns postings for the records of the copy that a page lacks.
func deletions(v *journal.View, b *wire.Bulletin) (gone []*wire.Posting) {
	for key := range records(v, b.From, b.Until) {
		if _, found := slices.BinarySearchFunc(b.Postings, key, func(p *wire.Posting, key record.Key) int { return bytes.Compare(p.Key, key) }); !found {
			gone = append(gone, &wire.Posting{Key: key})
		}
	}
	return gone
}

// store passes over a table that it does not know, which a later release has added.
func (r *Reader) store(tx *journal.Tx, p *wire.Posting, e *effects) (err error) {
	switch key := record.Key(p.Key); {
	case bytes.HasPrefix(key, record.Users):
		name := key.StrAfter(record.Users)
		if dismissed, gone := r.Directory.CopyUser(tx, name, decode[record.User](p, &err)); dismissed && err == nil {
			return r.Jobs.Dismiss(tx, name, gone)
		}
	case bytes.HasPrefix(key, record.Editions):
		r.Directory.CopyEdition(tx, key.StrAfter(record.Editions), decode[record.Number](p, &err).GetValue())
		e.rotated = true
	case bytes.HasPrefix(key, record.Verdicts):
		name := key.StrAfter(record.Verdicts)
		r.Directory.CopyVerdict(tx, name, decode[record.NodeCredential](p, &err))
		e.revoked = append(e.revoked, name)
	case bytes.HasPrefix(key, record.Queues):
		r.Jobs.CopyQueue(tx, key.StrAfter(record.Queues), decode[record.Queue](p, &err))
	case bytes.Equal(key, record.TrashConfig) && p.Value == nil:
		tx.Delete(key)
	case bytes.Equal(key, record.TrashConfig):
		tx.Put(key, decode[record.TrashPolicy](p, &err))
	}
	return err
}

// decode returns nil for a record that has been deleted.
func decode[T any, M journal.Message[T]](p *wire.Posting, err *error) M {
	if p.Value == nil {
		return nil
	}
	m := M(new(T))
	*err = proto.Unmarshal(p.Value, m)
	return m
}
