package meta

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// Trash goes before its time when less than one part in purgeShare of the
	// lent space is free, or a write finds no room, and that much goes at once.
	purgeShare = 10
	// purgePause lets the nodes delete and report before more trash is given up.
	purgePause = 3 * time.Second
	// purgeGrace is how long writers count on space that was given up to appear.
	purgeGrace = 10 * time.Second
)

var (
	errPurging = fault.Newf(fault.ErrUnavailable, "the cluster is full, and is purging its trash to make room")
	errNoTrash = fault.Newf(fault.ErrNoSpace, "there is no trash to purge")
)

// purge purges the items that choose returns. Choosing holds up no update.
func (m *Manager) purge(ctx context.Context, choose func(*journal.View) []uint64) error {
	var ids []uint64
	err := m.journal.View(func(v *journal.View) error {
		ids = choose(v)
		return nil
	})
	for batch := range slices.Chunk(ids, reapBudget) {
		if err != nil {
			break
		}
		err = m.journal.Update(ctx, func(tx *journal.Tx) error {
			for _, id := range batch {
				namespace.Purge(tx, id)
			}
			return nil
		})
	}
	return err
}

// purgeTrash purges what has had its time, and more if space is short.
func (m *Manager) purgeTrash(ctx context.Context) error {
	var short bool
	err := m.purge(ctx, func(v *journal.View) (ids []uint64) {
		keep := time.Duration(trashPolicy(v).Keep)
		for i := range namespace.Trashed(v, 0) {
			if time.Since(time.Unix(0, i.Removed)) < keep {
				lent, free := m.space(v)
				short = free < lent/purgeShare
				break
			}
			ids = append(ids, i.ID)
		}
		return ids
	})
	if err == nil && short {
		err = m.makeRoom(ctx)
	}
	return err
}

// space adds up what the nodes have reported.
func (m *Manager) space(v *journal.View) (lent, free int64) {
	cluster := m.cluster()
	for key := range journal.Scan[record.Mark](v, record.Nodes) {
		if n := cluster.Named(key.StrAfter(record.Nodes)); n != nil {
			lent, free = lent+n.SpaceUsed+n.SpaceFree, free+n.SpaceFree
		}
	}
	return lent, free
}

// shortage remembers when trash last went for the sake of its space.
type shortage struct {
	mu     sync.Mutex
	purged time.Time
}

// makeRoom purges the oldest trash, unless it has only just done so.
func (m *Manager) makeRoom(ctx context.Context) error {
	m.shortage.mu.Lock()
	defer m.shortage.mu.Unlock()
	if time.Since(m.shortage.purged) < purgePause {
		return nil
	}
	return m.purge(ctx, func(v *journal.View) (ids []uint64) {
		lent, _ := m.space(v)
		var freed int64
		for i := range namespace.Trashed(v, 0) {
			ids, m.shortage.purged = append(ids, i.ID), time.Now()
			if freed += i.Space(v); freed > lent/purgeShare {
				break
			}
		}
		return ids
	})
}

// mayFindRoom reports whether there is trash, or was until a moment ago.
func (m *Manager) mayFindRoom() (may bool, err error) {
	m.shortage.mu.Lock()
	defer m.shortage.mu.Unlock()
	may = time.Since(m.shortage.purged) < purgeGrace
	err = m.journal.View(func(v *journal.View) error {
		for range namespace.Trashed(v, 0) {
			may = true
			break
		}
		return nil
	})
	return may, err
}

// Reclaim implements wire.FilesServer.
func (m *Manager) Reclaim(ctx context.Context, req *wire.AllocateRequest) (*wire.Allocation, error) {
	if may, err := m.mayFindRoom(); err != nil {
		return nil, err
	} else if !may {
		return nil, errNoTrash
	}
	// Nodes that the writer found full may have room by now, and its word alone
	// should not cost others their trash.
	req.Full = nil
	a, err := m.Allocate(ctx, req)
	if !errors.Is(err, fault.ErrNoSpace) {
		return a, err
	}
	if err := m.makeRoom(ctx); err != nil {
		return nil, err
	}
	return nil, errPurging
}
