// Package bulletin copies what a federation has in common, such as its users, from the first
// subcluster to the others. Each keeps its copy in its own journal, and so works alone.
//
// The first one's leader remembers which records its term has changed of late. A reader that
// is further behind than that, or has followed another term, compares all records instead. So
// nothing is stored for the readers' sake, and they follow a state that has been restored too.
package bulletin

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxChanges = 1 << 14 // that a board remembers
	// A bulletin ends at either of these.
	maxPostings = 2000
	maxBytes    = 512 << 10
	// longestWait is how long a reader is kept waiting for news.
	longestWait = 10 * time.Second
)

// tables are those that are copied, in the order of their keys.
var tables = slices.SortedFunc(slices.Values([]record.Key{record.Users, record.Editions, record.Verdicts, record.Queues, record.TrashConfig}),
	func(a, b record.Key) int { return bytes.Compare(a, b) })

// The bounds of all keys.
var firstKey, lastKey = record.Key{0}, record.Key{0xff}

// A Board is the first subcluster's end, for one term.
type Board struct {
	journal *journal.Journal
	term    uint64

	mu      sync.Mutex
	changes uint64       // so far
	latest  []record.Key // of those
	readers map[string]*reader
	news    chan struct{} // closed at the next change
	heard   chan struct{} // closed when a reader comes or goes
}

// A reader is what a board knows of a subcluster.
type reader struct {
	applied uint64 // changes, plus one; 0 while it compares
	calls   int    // under way
	served  time.Time
}

// NewBoard returns one that no reader has followed yet.
func NewBoard(j *journal.Journal) *Board {
	return &Board{journal: j, term: rand.Uint64() | 1, readers: map[string]*reader{}, news: make(chan struct{}), heard: make(chan struct{})}
}

// Post announces that a record may have changed. The change must be durable.
func (b *Board) Post(key record.Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.changes++
	b.latest = append(b.latest[max(len(b.latest)+1-maxChanges, 0):], key)
	announce(&b.news)
}

func announce(c *chan struct{}) {
	close(*c)
	*c = make(chan struct{})
}

// since returns the keys that have changed after a bookmark, unless that is of no use.
func (b *Board) since(at *wire.Bookmark) (keys []record.Key, now uint64, news <-chan struct{}, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	behind := b.changes - at.GetChanges()
	if at.GetTerm() != b.term || behind > uint64(len(b.latest)) {
		return nil, b.changes, b.news, false
	}
	return b.latest[len(b.latest)-int(behind):], b.changes, b.news, true
}

// Follow answers a Reader. Its request also says how far that has come.
func (b *Board) Follow(ctx context.Context, req *wire.FollowRequest) (*wire.Bulletin, error) {
	keys, now, news, ok := b.since(req.Applied)
	comparing := len(req.From) > 0
	defer b.serve(ctx, req, ok && !comparing)()
	switch {
	case !ok:
		return b.page(now, firstKey)
	case comparing:
		// Whatever changes meanwhile follows, since the bookmark stays that of the first page.
		return b.page(req.Applied.Changes, req.From)
	case len(keys) == 0 && req.Wait:
		select {
		case <-news:
		case <-time.After(longestWait):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		keys, _, _, _ = b.since(req.Applied) // if that fails, so will the next call's
	}
	reply, size := &wire.Bulletin{Bookmark: proto.CloneOf(req.Applied)}, 0
	return reply, b.journal.View(func(v *journal.View) error {
		for _, key := range keys {
			if reply.More = full(reply, size); reply.More {
				break
			}
			p := &wire.Posting{Key: key, Value: valueAt(v, key)}
			reply.Postings, size = append(reply.Postings, p), size+len(p.Value)
			reply.Bookmark.Changes++
		}
		return nil
	})
}

func full(b *wire.Bulletin, size int) bool { return len(b.Postings) == maxPostings || size >= maxBytes }

func (b *Board) page(changes uint64, from record.Key) (*wire.Bulletin, error) {
	reply, size := &wire.Bulletin{Bookmark: &wire.Bookmark{Term: b.term, Changes: changes}, From: from, Until: lastKey}, 0
	return reply, b.journal.View(func(v *journal.View) error {
		for key, value := range records(v, from, lastKey) {
			if reply.More = full(reply, size); reply.More {
				reply.Until = key
				break
			}
			reply.Postings, size = append(reply.Postings, &wire.Posting{Key: key, Value: value}), size+len(value)
		}
		return nil
	})
}

// serve notes a reader's call, until done.
func (b *Board) serve(ctx context.Context, req *wire.FollowRequest, following bool) (done func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.readers[req.Subcluster]
	if r == nil {
		r = new(reader)
		b.readers[req.Subcluster] = r
	}
	if r.calls, r.applied = r.calls+1, 0; following {
		r.applied = req.Applied.Changes + 1
	}
	announce(&b.heard)
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if r.calls, r.served = r.calls-1, time.Now(); ctx.Err() != nil {
			r.served = time.Time{} // it has hung up
		}
		announce(&b.heard)
	}
}

// Await returns once those of the subclusters that are up have applied all that has been
// posted, or ctx has ended. It returns those that have not, be they up or down. One that
// is reading counts as up, whatever up says.
func (b *Board) Await(ctx context.Context, subclusters []string, up func(string) bool) []string {
	const turnaround = time.Second // for a reader's next call
	_, wanted, _, _ := b.since(nil)
	for {
		b.mu.Lock()
		behind := slices.DeleteFunc(slices.Clone(subclusters), func(name string) bool { return b.readers[name] != nil && b.readers[name].applied > wanted })
		heard, awaited := b.heard, slices.ContainsFunc(behind, func(name string) bool {
			r := b.readers[name]
			return up(name) || r != nil && (r.calls > 0 || time.Since(r.served) < turnaround)
		})
		b.mu.Unlock()
		if !awaited || ctx.Err() != nil {
			return behind
		}
		select {
		case <-heard:
		case <-time.After(turnaround / 4):
		case <-ctx.Done():
		}
	}
}
