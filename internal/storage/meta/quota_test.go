package meta

import (
	"io/fs"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// limit makes /q, with room for 1000 bytes in three copies.
func (r *rig) limit() {
	_, err := r.Mkdir(r.ctx, &wire.MkdirRequest{Path: "/q", Mode: 0o777})
	r.expect(err, nil)
	_, err = r.SetQuota(r.ctx, &wire.SetQuotaRequest{Path: "/q", MaxSpace: new(int64(3000))})
	r.expect(err, nil)
}

// grow commits a segment, and closes the file if that is the last.
func (r *rig) grow(l *wire.Lease, offset, length int64, last bool) error {
	_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Gen: r.allocate(l, offset, length), Close: last})
	return err
}

func (r *rig) expectUse(space, writing int64) {
	r.t.Helper()
	q, err := r.GetQuota(r.ctx, &wire.PathRequest{Path: "/q"})
	r.expect(err, nil)
	if q.Space != space || q.Writing != writing {
		r.t.Fatalf("got %v, want space %d and writing %d", q, space, writing)
	}
}

func TestUnnamedFilesCountTowardsTheirDestination(t *testing.T) {
	withRig(t, func(r *rig) {
		r.limit()
		a, b, outside := r.create("/q/new/a"), r.create("/q/b"), r.create("/qq")
		r.expect(r.grow(outside, 0, 2000, false), nil)
		r.expect(r.grow(a, 0, 600, false), nil)
		r.expect(r.grow(b, 0, 401, false), fault.ErrNoSpace)
		r.expect(r.grow(b, 0, 400, false), nil)
		r.expectUse(0, 3000)
		r.expect(r.grow(a, 600, 1, true), fault.ErrNoSpace)
		r.expect(r.sync(a, 0), nil)
		r.expectUse(1800, 1200)

		time.Sleep((leaseTicks + 2) * leaseTick)
		r.expectUse(1800, 0)
		r.expectBlocks("/q/new/a", 600)
	})
}

func TestReplacingCountsTheDifference(t *testing.T) {
	withRig(t, func(r *rig) {
		r.limit()
		r.expect(r.grow(r.create("/q/a"), 0, 900, true), nil)
		opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/q/a", Overwrite: true})
		r.expect(err, nil)
		r.expect(r.grow(opened.Lease, 0, 950, false), nil)
		r.expectUse(2700, 150)
		r.expect(r.grow(opened.Lease, 950, 51, true), fault.ErrNoSpace)
		r.expectBlocks("/q/a", 900)
		r.expect(r.grow(opened.Lease, 950, 50, true), nil)
		r.expectUse(3000, 0)
	})
}

func TestRecodingKeepsToTheQuota(t *testing.T) {
	withRig(t, func(r *rig) {
		r.limit()
		r.expect(r.grow(r.create("/q/a"), 0, 900, true), nil)
		_, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/q/a", Replicas: 4, Recode: true})
		r.expect(err, fault.ErrNoSpace)
		opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/q/a", Replicas: 2, Recode: true})
		r.expect(err, nil)
		r.expect(r.grow(opened.Lease, 0, 900, true), nil)
		r.expectUse(1800, 0)
	})
}

func TestBadQuotas(t *testing.T) {
	withRig(t, func(r *rig) {
		_, err := r.SetQuota(auth.NewContext(r.ctx, auth.Identity{Name: "alice"}), &wire.SetQuotaRequest{Path: "/"})
		r.expect(err, fs.ErrPermission)
		_, err = r.SetQuota(r.ctx, &wire.SetQuotaRequest{Path: "/", MaxNames: new(int64(-1))})
		r.expect(err, fs.ErrInvalid)
	})
}
