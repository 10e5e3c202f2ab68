package meta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// A rig is a manager on fake time, with three nodes that exist only on its map.
type rig struct {
	*Manager
	t     *testing.T
	ctx   context.Context // the admin's
	nodes []inventory.Node
	stop  func()
}

type noUpkeep struct{ Upkeep }

func (noUpkeep) Changed(uint64, *record.Block) {}
func (noUpkeep) Released(_, _ uint64)          {}

func withRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, ctx: auth.NewContext(t.Context(), auth.Admin)}
		for id := uint64(1); id <= 3; id++ {
			name := fmt.Sprint("n", id)
			r.nodes = append(r.nodes, inventory.Node{
				ID: id, State: inventory.Live, Description: inventory.Description{Name: name, Tenant: name, Env: name, Rack: name},
			})
		}
		r.beginTerm(journaltest.New(t))
		defer func() { r.stop() }()
		test(r)
	})
}

func (r *rig) beginTerm(j *journal.Journal) {
	m, err := Open(r.ctx, j, func() *topology.Map {
		return topology.NewMap(r.nodes, new(catalog.Edition), func(node, _ string) []byte { return []byte(node) })
	}, noUpkeep{}, new(mount.Mirror))
	r.expect(err, nil)
	ctx, cancel := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if err := m.Run(ctx); err != nil {
			r.t.Error(err)
		}
	})
	r.Manager, r.stop = m, func() { cancel(); running.Wait() }
}

func (r *rig) expect(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got error %v, want %v", err, want)
	}
}

func (r *rig) create(path string) *wire.Lease {
	r.t.Helper()
	opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: path, Mode: 0o666, BlockSize: minBlockSize})
	r.expect(err, nil)
	return opened.Lease
}

func (r *rig) allocate(l *wire.Lease, offset, length int64, failed ...string) (gen uint64) {
	r.t.Helper()
	a, err := r.Allocate(r.ctx, &wire.AllocateRequest{Lease: l, Offset: offset, Length: length, Failed: failed})
	r.expect(err, nil)
	return a.Gen
}

func (r *rig) sync(l *wire.Lease, gen uint64) error {
	_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Gen: gen, Publish: true})
	return err
}

func (r *rig) reopenLog() error {
	_, err := r.Append(r.ctx, &wire.AppendRequest{Path: "/log"})
	return err
}

func (r *rig) expectBlocks(path string, lengths ...int64) {
	r.t.Helper()
	located, err := r.Locate(r.ctx, &wire.LocateRequest{Path: path})
	r.expect(err, nil)
	var got []int64
	for _, b := range located.Blocks {
		got = append(got, b.Length)
	}
	if !slices.Equal(got, lengths) {
		r.t.Fatalf("%s has blocks of %v bytes, want %v", path, got, lengths)
	}
}

// expectRecords checks how many files and blocks the state holds, with no lease.
func (r *rig) expectRecords(files, blocks int) {
	r.t.Helper()
	r.expect(r.journal.View(func(v *journal.View) error {
		for table, want := range map[string]int{
			string(record.Entries): 1 + files, string(record.Links): 1 + files, string(record.Leases): 0,
			string(record.Extents): blocks, string(record.Blocks): blocks, string(record.Holdings): 3 * blocks,
		} {
			got := 0
			for range journal.Scan[record.Mark](v, record.Key(table)) {
				got++
			}
			if got != want {
				return fmt.Errorf("table %s has %d records, want %d", table, got, want)
			}
		}
		return nil
	}), nil)
}

func TestDeadWritersFileClosesWithEverySyncedByte(t *testing.T) {
	for name, c := range map[string]struct {
		synced  int64
		pending bool
	}{"idle": {100, false}, "extending a block": {100, true}, "starting a block": {minBlockSize, true}} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				l := r.create("/log")
				r.expect(r.sync(l, r.allocate(l, 0, c.synced)), nil)
				var gen uint64
				if c.pending {
					gen = r.allocate(l, c.synced, 50)
				}
				time.Sleep(30 * time.Second)
				r.expect(r.reopenLog(), fault.ErrLeased)
				time.Sleep(6 * time.Second)
				r.expectRecords(1, 1)

				// The next writer's lease is of no use to the first.
				r.expect(r.reopenLog(), nil)
				r.expect(r.sync(l, gen), fs.ErrNotExist)
				_, err := r.Abort(r.ctx, l)
				r.expect(err, nil)
				r.expect(r.reopenLog(), fault.ErrLeased)
				r.expectBlocks("/log", c.synced)
			})
		})
	}
}

func TestUnsyncedAndRemovedFilesLeaveNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		abandoned := r.create("/folder/abandoned")
		_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: abandoned, Gen: r.allocate(abandoned, 0, minBlockSize)})
		r.expect(err, nil)
		r.allocate(abandoned, minBlockSize, 10)

		removed := r.create("/removed")
		r.expect(r.sync(removed, r.allocate(removed, 0, 10)), nil)
		gen := r.allocate(removed, 10, 10)
		_, err = r.Remove(r.ctx, &wire.RemoveRequest{Path: "/removed"})
		r.expect(err, nil)
		r.expect(r.sync(removed, gen), fs.ErrNotExist)

		time.Sleep(36 * time.Second)
		r.expectRecords(0, 0)
	})
}

func TestOnlyItsHolderKeepsALeaseAlive(t *testing.T) {
	withRig(t, func(r *rig) {
		kept, lapsed := r.create("/kept"), r.create("/lapsed")
		other := auth.NewContext(r.ctx, auth.Identity{Name: "other"})
		_, err := r.Commit(other, &wire.CommitRequest{Lease: kept, Close: true})
		r.expect(err, fs.ErrNotExist)
		for range 4 {
			time.Sleep(21 * time.Second)
			_, err1 := r.Renew(r.ctx, &wire.RenewRequest{Leases: []*wire.Lease{kept}})
			_, err2 := r.Renew(other, &wire.RenewRequest{Leases: []*wire.Lease{lapsed}})
			r.expect(errors.Join(err1, err2), nil)
		}
		r.expect(r.sync(kept, 0), nil)
		r.expect(r.sync(lapsed, 0), fs.ErrNotExist)
	})
}

func TestNewTermGivesWritersTheirFullTime(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.create("/file")
		gen := r.allocate(l, 0, 10)
		time.Sleep(29 * time.Second)
		r.stop()
		time.Sleep(time.Hour)
		r.beginTerm(r.journal)
		time.Sleep(29 * time.Second)
		r.expect(r.sync(l, gen), nil)
	})
}

func TestOnlyTheLatestAllocationCommitsAndOnlyOnce(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.create("/file")
		r.expect(r.sync(l, r.allocate(l, 0, 100)), nil)
		extension, newBlock := r.allocate(l, 100, 10), r.allocate(l, 100, 20, "n1")
		latest := r.allocate(l, 100, 30)
		r.expect(r.sync(l, extension), fault.ErrStale)
		r.expect(r.sync(l, newBlock), fault.ErrStale)

		retried := journal.WithCall(r.ctx, "admin", "call")
		for range 2 {
			_, err := r.Commit(retried, &wire.CommitRequest{Lease: l, Gen: latest, Close: true})
			r.expect(err, nil)
		}
		r.expectBlocks("/file", 130)
		r.expectRecords(1, 1)
	})
}

func TestCommitNeedsItsWholePipeline(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.create("/file")
		r.expect(r.sync(l, r.allocate(l, 0, 100)), nil)
		gen := r.allocate(l, 100, 10)
		r.nodes[0].ID = 4 // reimaged
		r.expect(r.sync(l, gen), fault.ErrStale)
		r.expect(r.sync(l, r.allocate(l, 100, 10)), nil)
		r.expectBlocks("/file", 100, 10)
	})
}

func TestDeadCodedWritersFileClosesWithEverySyncedByte(t *testing.T) {
	withRig(t, func(r *rig) {
		const stripe = 2 * 16 << 10
		opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/log", Mode: 0o666, Coding: &wire.Coding{Data: 2, Parity: 1, Cell: stripe / 2}})
		r.expect(err, nil)
		l := opened.Lease
		_, err = r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Gen: r.allocate(l, 0, stripe), Publish: true, Checksums: make([]uint32, 3)})
		r.expect(err, nil)
		r.allocate(l, stripe, stripe)
		time.Sleep(36 * time.Second)
		r.expect(r.reopenLog(), nil)
		r.expectBlocks("/log", stripe)
	})
}
