package meta

import (
	"io/fs"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

func (r *rig) shareLog() *wire.Lease {
	r.t.Helper()
	opened, err := r.Append(r.ctx, &wire.AppendRequest{Path: "/log", Shared: true})
	r.expect(err, nil)
	return opened.Lease
}

func (r *rig) carryOn(l *wire.Lease, gen uint64) {
	r.t.Helper()
	_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Gen: gen})
	r.expect(err, nil)
}

func (r *rig) remove(path string) {
	r.t.Helper()
	_, err := r.Remove(r.ctx, &wire.RemoveRequest{Path: path})
	r.expect(err, nil)
}

// makeEmpty makes a file with the smallest blocks.
func (r *rig) makeEmpty(path string) {
	r.t.Helper()
	_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: r.create(path), Close: true})
	r.expect(err, nil)
}

func TestDeadAppendersLeaveWholeRecordsOnly(t *testing.T) {
	withRig(t, func(r *rig) {
		r.makeEmpty("/log")
		a, b := r.shareLog(), r.shareLog()
		r.expect(r.sync(a, r.allocate(a, 0, 10)), nil)
		r.expect(r.sync(a, r.allocate(a, 10, 5)), nil)
		r.carryOn(b, r.allocate(b, 0, minBlockSize))
		r.expect(r.sync(a, r.allocate(a, 15, 7)), nil)
		r.expectBlocks("/log", 22)
		r.expect(r.sync(b, r.allocate(b, minBlockSize, 1)), nil)
		r.expectBlocks("/log", 22, minBlockSize, 1)

		// Both die in the middle of a record.
		r.carryOn(a, r.allocate(a, 22, minBlockSize-22))
		r.carryOn(a, r.allocate(a, minBlockSize, 9))
		r.allocate(b, minBlockSize+1, 30)
		r.expect(r.reopenLog(), fault.ErrLeased)
		time.Sleep(36 * time.Second)
		r.expectBlocks("/log", 22, minBlockSize, 1)
		r.expectRecords(1, 3)

		r.expect(r.reopenLog(), nil)
		_, err := r.Append(r.ctx, &wire.AppendRequest{Path: "/log", Shared: true})
		r.expect(err, fault.ErrLeased)
	})
}

func TestRemovedSharedFileLeavesNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		r.makeEmpty("/log")
		a, b := r.shareLog(), r.shareLog()
		for offset := range int64(3) {
			r.expect(r.sync(a, r.allocate(a, offset, 1)), nil)
			r.expect(r.sync(b, r.allocate(b, offset, 1)), nil)
		}
		r.carryOn(b, r.allocate(b, 3, minBlockSize-3))
		r.carryOn(b, r.allocate(b, minBlockSize, 1))
		r.remove("/log")
		time.Sleep(time.Second)
		r.expect(r.sync(a, r.allocate(a, 3, 1)), fs.ErrNotExist)
		time.Sleep(36 * time.Second)
		r.expectRecords(0, 0)
	})
}
