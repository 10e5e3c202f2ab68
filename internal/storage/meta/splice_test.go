package meta

import (
	"context"
	"io/fs"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// fill writes size bytes under a lease, from offset on, and closes the file.
func (r *rig) fill(ctx context.Context, l *wire.Lease, offset, size int64) error {
	r.t.Helper()
	for end := offset + size; offset < end; {
		a, err := r.Allocate(ctx, &wire.AllocateRequest{Lease: l, Offset: offset, Length: end - offset})
		r.expect(err, nil)
		_, err = r.Commit(ctx, &wire.CommitRequest{Lease: l, Gen: a.Gen, Checksums: make([]uint32, len(a.Shards))})
		r.expect(err, nil)
		offset += a.Length
	}
	_, err := r.Commit(ctx, &wire.CommitRequest{Lease: l, Close: true})
	return err
}

func (r *rig) store(req *wire.CreateRequest, size int64) {
	r.t.Helper()
	opened, err := r.Create(r.ctx, req)
	r.expect(err, nil)
	r.expect(r.fill(r.ctx, opened.Lease, 0, size), nil)
}

func (r *rig) extend(req *wire.AppendRequest, size int64) {
	r.t.Helper()
	opened, err := r.Append(r.ctx, req)
	r.expect(err, nil)
	r.expect(r.fill(r.ctx, opened.Lease, opened.Size, size), nil)
}

func (r *rig) describe(path string) *wire.FileInfo {
	r.t.Helper()
	info, err := r.Stat(r.ctx, &wire.PathRequest{Path: path})
	r.expect(err, nil)
	return info
}

func (r *rig) truncate(ctx context.Context, path string, size int64) error {
	_, err := r.Truncate(ctx, &wire.TruncateRequest{Path: path, Size: size})
	return err
}

func (r *rig) concat(ctx context.Context, target string, sources ...string) error {
	_, err := r.Concat(ctx, &wire.ConcatRequest{Target: target, Sources: sources})
	return err
}

// expectSpace checks what the blocks are meant to take once all is reaped, and that quotas count the same.
func (r *rig) expectSpace(want int64) {
	r.t.Helper()
	time.Sleep(time.Second)
	var held int64
	r.expect(r.journal.View(func(v *journal.View) error {
		for _, b := range journal.Scan[record.Block](v, record.Blocks) {
			held += b.Length * int64(b.Replicas)
		}
		return nil
	}), nil)
	quota, err := r.GetQuota(r.ctx, &wire.PathRequest{Path: "/"})
	if r.expect(err, nil); held != want || quota.Space != want {
		r.t.Fatalf("the blocks take %d bytes and the quota counts %d, want %d", held, quota.Space, want)
	}
}

func (r *rig) keepTally() {
	r.t.Helper()
	_, err := r.SetQuota(r.ctx, &wire.SetQuotaRequest{Path: "/", MaxSpace: new(int64(1 << 40))})
	r.expect(err, nil)
}

var twoPlusOne = &wire.Coding{Data: 2, Parity: 1, Cell: 1 << 10}

func TestTruncatedFileIsANewOneWhoseCutBlockNeverGrows(t *testing.T) {
	withRig(t, func(r *rig) {
		r.keepTally()
		r.store(&wire.CreateRequest{Path: "/log", Mode: 0o644, BlockSize: minBlockSize}, 3*minBlockSize)
		old := r.describe("/log")
		r.expect(r.truncate(r.ctx, "/log", old.Size+1), fs.ErrInvalid)
		r.expect(r.truncate(r.ctx, "/log", -1), fs.ErrInvalid)
		r.expect(r.truncate(r.ctx, "/", 0), fault.ErrIsDir)
		r.expect(r.truncate(auth.NewContext(r.ctx, auth.Identity{Name: "etl"}), "/log", 0), fs.ErrPermission)
		if r.expect(r.truncate(r.ctx, "/log", old.Size), nil); r.describe("/log").Id != old.Id {
			t.Error("a truncation to the same size has changed the file")
		}

		r.expect(r.truncate(r.ctx, "/log", minBlockSize+10), nil)
		_, err := r.Locate(r.ctx, &wire.LocateRequest{File: old.Id})
		r.expect(err, fs.ErrNotExist)
		r.extend(&wire.AppendRequest{Path: "/log"}, 5)
		r.expectBlocks("/log", minBlockSize, 10, 5)
		r.expectSpace(3 * (minBlockSize + 15))

		r.expect(r.truncate(r.ctx, "/log", 0), nil)
		r.expectSpace(0)
		r.expectRecords(1, 0)
		r.expect(r.reopenLog(), nil)
		r.expect(r.truncate(r.ctx, "/log", 0), fault.ErrLeased)
	})
}

func TestTruncationCutsEveryWritersRecords(t *testing.T) {
	withRig(t, func(r *rig) {
		r.makeEmpty("/log")
		a, b := r.shareLog(), r.shareLog()
		for offset := int64(0); offset < 30; offset += 10 {
			r.expect(r.sync(a, r.allocate(a, offset, 10)), nil)
			r.expect(r.sync(b, r.allocate(b, offset, 10)), nil)
		}
		r.expect(r.truncate(r.ctx, "/log", 25), fault.ErrLeased)
		r.expect(r.fill(r.ctx, a, 30, 0), nil)
		r.expect(r.fill(r.ctx, b, 30, 0), nil)
		r.expect(r.truncate(r.ctx, "/log", 25), nil)
		r.expectBlocks("/log", 10, 10, 5)
		r.expectSpace(3 * 25)
		r.remove("/log")
		r.expectSpace(0)
		r.expectRecords(0, 0)
	})
}

func TestQuotasCountWhatIsCutOffACodedBlock(t *testing.T) {
	withRig(t, func(r *rig) {
		const block = 64 << 10
		r.keepTally()
		for _, path := range []string{"/a", "/b"} {
			r.store(&wire.CreateRequest{Path: path, BlockSize: block, Coding: twoPlusOne}, 2*block+100)
			r.expect(r.truncate(r.ctx, path, block+1), nil)
		}
		r.expectSpace(4 * block * 3 / 2)
		r.expect(r.concat(r.ctx, "/a", "/b"), nil)
		r.expectSpace(4 * block * 3 / 2)
		r.expect(r.truncate(r.ctx, "/a", block+1), nil)
		r.expectSpace(2 * block * 3 / 2)
	})
}

func TestHolderIsToldOfAQuotaThatSlackHasFilled(t *testing.T) {
	withRig(t, func(r *rig) {
		const block = 64 << 10
		r.store(&wire.CreateRequest{Path: "/a", BlockSize: block, Coding: twoPlusOne}, 2*block)
		r.expect(r.truncate(r.ctx, "/a", block+1), nil)
		_, err := r.SetQuota(r.ctx, &wire.SetQuotaRequest{Path: "/", MaxSpace: new(int64(2 * block * 3 / 2))})
		r.expect(err, nil)
		opened, err := r.Append(r.ctx, &wire.AppendRequest{Path: "/a", Holder: "etl", Plain: true})
		r.expect(err, nil)
		r.allocate(opened.Lease, opened.Size, 10)
		_, err = r.Handover(r.ctx, opened.Lease)
		r.expect(err, fault.ErrSpaceQuota)
	})
}

func TestConcat(t *testing.T) {
	withRig(t, func(r *rig) {
		r.keepTally()
		_, err := r.Mkdir(r.ctx, &wire.MkdirRequest{Path: "/d", Mode: 0o777})
		r.expect(err, nil)
		r.store(&wire.CreateRequest{Path: "/d/all", Mode: 0o666, Replicas: 2}, 0)
		r.store(&wire.CreateRequest{Path: "/d/a", Mode: 0o644, BlockSize: minBlockSize}, minBlockSize+1)
		r.store(&wire.CreateRequest{Path: "/d/secret", Mode: 0o600, Replicas: 1}, 7)
		r.store(&wire.CreateRequest{Path: "/log", Mode: 0o666}, 0)
		r.store(&wire.CreateRequest{Path: "/d/coded", Coding: twoPlusOne}, 0)

		for _, sources := range [][]string{nil, {"/d/all"}, {"/d/a", "/d/a"}, {"/d/a", "/d"}, {"/d/a", "/d/coded"}} {
			r.expect(r.concat(r.ctx, "/d/all", sources...), fs.ErrInvalid)
		}
		r.expect(r.concat(r.ctx, "/d/all", "/d/a", "/absent"), fs.ErrNotExist)
		r.expect(r.concat(r.ctx, "/absent", "/d/a"), fs.ErrNotExist)
		etl := auth.NewContext(r.ctx, auth.Identity{Name: "etl"})
		r.expect(r.concat(etl, "/d/all", "/d/secret"), fs.ErrPermission)
		r.expect(r.concat(etl, "/d/all", "/log"), fs.ErrPermission) // which it may not remove
		r.expect(r.concat(etl, "/d/a", "/d/all"), fs.ErrPermission)
		r.expect(r.reopenLog(), nil)
		r.expect(r.concat(r.ctx, "/d/all", "/log"), fault.ErrLeased)
		r.expect(r.concat(r.ctx, "/log", "/d/all"), fault.ErrLeased)
		r.expectSpace(3*(minBlockSize+1) + 7)

		r.expect(r.concat(r.ctx, "/d/all", "/d/secret", "/d/a"), nil)
		r.extend(&wire.AppendRequest{Path: "/d/all"}, 2)
		r.expectBlocks("/d/all", 7, minBlockSize, 3)
		r.expectSpace(2 * (minBlockSize + 10))
		_, err = r.Stat(r.ctx, &wire.PathRequest{Path: "/d/a"})
		r.expect(err, fs.ErrNotExist)
	})
}

func TestCheckAccessAndTimeOfAccess(t *testing.T) {
	withRig(t, func(r *rig) {
		r.store(&wire.CreateRequest{Path: "/tool", Mode: 0o755}, 0)
		etl := auth.NewContext(r.ctx, auth.Identity{Name: "etl"})
		for access, want := range map[uint32]error{0: nil, 1: nil, 5: nil, 2: fs.ErrPermission, 7: fs.ErrPermission, 8: fs.ErrInvalid} {
			_, err := r.CheckAccess(etl, &wire.CheckAccessRequest{Path: "/tool", Access: access})
			r.expect(err, want)
		}
		_, err := r.SetAttributes(r.ctx, &wire.SetAttributesRequest{Path: "/tool", Accessed: new(int64(7))})
		if r.expect(err, nil); r.describe("/tool").Accessed != 7 {
			t.Errorf("the file is %v", r.describe("/tool"))
		}
	})
}
