package meta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// Trash goes before its time when less than one part in purgeShare of the
	// lent space is free, and that much goes at once.
	purgeShare = 10
	// purgePause lets the nodes delete and report before more trash is given up.
	purgePause = 3 * time.Second
	// purgeGrace is how long writers count on space that was given up to appear.
	purgeGrace = 10 * time.Second
)

var (
	errPurging = fault.Newf(fault.ErrUnavailable, "the cluster is full, and is purging its trash to make room")
	errNoTrash = fault.Newf(fault.ErrNoSpace, "there is no trash whose purging would help")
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
		err = m.makeRoom(ctx, m.oldest)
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

// makeRoom purges what choose returns, unless it has only just purged.
func (m *Manager) makeRoom(ctx context.Context, choose func(*journal.View) []uint64) error {
	m.shortage.mu.Lock()
	defer m.shortage.mu.Unlock()
	if time.Since(m.shortage.purged) < purgePause {
		return nil
	}
	return m.purge(ctx, func(v *journal.View) []uint64 {
		ids := choose(v)
		if len(ids) > 0 {
			m.shortage.purged = time.Now()
		}
		return ids
	})
}

// oldest returns the oldest items that add up to a share of the lent space.
func (m *Manager) oldest(v *journal.View) (ids []uint64) {
	lent, _ := m.space(v)
	var freed int64
	for i := range namespace.Trashed(v, 0) {
		ids = append(ids, i.ID)
		if freed += i.Space(v); freed > lent/purgeShare {
			break
		}
	}
	return ids
}

// inTheWay returns the oldest items without which a node that has no room for
// size bytes would have it, and a share of its space to spare if it can.
func inTheWay(v *journal.View, cluster *topology.Map, size int64) []uint64 {
	freed, items := map[string]int64{}, map[string][]uint64{}
	for i := range namespace.Trashed(v, 0) {
		for name, held := range holdings(v, cluster, i.Files(v)) {
			n := cluster.Named(name)
			if spare := (n.SpaceUsed + n.SpaceFree) / purgeShare; !cluster.Fits(name, size) && !cluster.Fits(name, size+spare-freed[name]) {
				freed[name], items[name] = freed[name]+held, append(items[name], i.ID)
			}
		}
	}
	var ids []uint64
	for name := range freed {
		if cluster.Fits(name, size+cluster.Named(name).SpaceOver-freed[name]) {
			ids = append(ids, items[name]...)
		}
	}
	return ids
}

// holdings returns how many bytes of the files each node has.
func holdings(v *journal.View, cluster *topology.Map, files []uint64) map[string]int64 {
	held := map[string]int64{}
	for _, file := range files {
		for e := range blockmap.From(v, file, 0) {
			if e.Start > 0 {
				continue
			}
			for _, b := range blockmap.Parts(v, e.ID, e.Block) {
				for _, name := range cluster.Names(b.Nodes) {
					held[name] += b.Length
				}
			}
		}
	}
	return held
}

// justPurged reports whether space that was given up may be yet to appear.
func (m *Manager) justPurged() bool {
	m.shortage.mu.Lock()
	defer m.shortage.mu.Unlock()
	return time.Since(m.shortage.purged) < purgeGrace
}

// mayFindRoom reports whether there is trash, or was until a moment ago.
func (m *Manager) mayFindRoom() (may bool, err error) {
	may = m.justPurged()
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
	err = m.makeRoom(ctx, func(v *journal.View) []uint64 {
		file, _, err := m.leased(v, auth.Caller(ctx), req.Lease)
		if err != nil {
			return nil
		}
		size := min(req.Length, file.BlockSize)
		if s := file.Coding.Scheme(); s.Worthwhile(size) {
			size = s.ShardLength(size)
		}
		return inTheWay(v, m.cluster(), size)
	})
	if err == nil && m.justPurged() {
		err = errPurging
	}
	return nil, cmp.Or(err, errNoTrash)
}
