package meta

import (
	"io/fs"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func (r *rig) trash(path string) {
	r.t.Helper()
	_, err := r.SetTrash(r.ctx, &wire.SetTrashRequest{On: true, Keep: new(int64(10 * time.Minute))})
	r.expect(err, nil)
	_, err = r.Remove(r.ctx, &wire.RemoveRequest{Path: path, Trash: true})
	r.expect(err, nil)
}

func (r *rig) expectTrash(want ...string) {
	r.t.Helper()
	list, err := r.ListTrash(r.ctx, &wire.ListTrashRequest{})
	r.expect(err, nil)
	var got []string
	for _, item := range list.Items {
		got = append(got, item.Path)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the trash holds %v, want %v", got, want)
	}
}

func TestTrashGoesAfterItsTime(t *testing.T) {
	withRig(t, func(r *rig) {
		for _, path := range []string{"/a", "/b"} {
			r.expect(r.grow(r.create(path), 0, 100, true), nil)
			r.trash(path)
			time.Sleep(4 * time.Minute)
		}
		r.expectTrash("/a", "/b")
		time.Sleep(4 * time.Minute)
		r.expectTrash("/b")
		time.Sleep(4 * time.Minute)
		r.expectRecords(0, 0)
	})
}

func TestOldestTrashGoesWhenSpaceIsShort(t *testing.T) {
	withRig(t, func(r *rig) {
		for _, path := range []string{"/a", "/b", "/c"} {
			r.expect(r.grow(r.create(path), 0, 60, true), nil)
			r.trash(path)
		}
		report := func(free int64) {
			r.stop()
			r.expect(r.journal.Update(r.ctx, func(tx *journal.Tx) error {
				for i, n := range r.nodes {
					r.nodes[i].SpaceUsed, r.nodes[i].SpaceFree = 1000-free, free
					tx.Put(record.Nodes.Str(n.Name), &record.Node{Id: n.ID})
				}
				return nil
			}), nil)
			r.beginTerm(r.journal)
			time.Sleep(leaseTick + time.Second)
		}
		report(100)
		r.expectTrash("/a", "/b", "/c")
		report(99)
		r.expectTrash("/c")
	})
}

func TestFileThatWasOpenComesBackClosed(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.create("/a")
		r.expect(r.sync(l, r.allocate(l, 0, minBlockSize)), nil)
		gen := r.allocate(l, minBlockSize, 10)
		r.trash("/a")
		r.expect(r.sync(l, gen), fs.ErrNotExist)
		time.Sleep((leaseTicks + 2) * leaseTick)
		_, err := r.Restore(r.ctx, &wire.RestoreRequest{Id: 1, To: "/a"})
		r.expect(err, nil)
		r.expectRecords(1, 1)
	})
}

func TestTrashIsPrivate(t *testing.T) {
	withRig(t, func(r *rig) {
		r.expect(r.grow(r.create("/a"), 0, 1, true), nil)
		r.trash("/a")
		alice := auth.NewContext(r.ctx, auth.Identity{Name: "alice"})
		if list, err := r.ListTrash(alice, &wire.ListTrashRequest{}); err != nil || len(list.Items) > 0 {
			t.Errorf("alice sees %v, with error %v", list, err)
		}
		_, err := r.ListTrash(alice, &wire.ListTrashRequest{Everyone: true})
		r.expect(err, fs.ErrPermission)
		_, err = r.EmptyTrash(alice, &wire.EmptyTrashRequest{Everyone: true})
		r.expect(err, fs.ErrPermission)
		_, err = r.SetTrash(alice, &wire.SetTrashRequest{})
		r.expect(err, fs.ErrPermission)
		_, err = r.EmptyTrash(alice, &wire.EmptyTrashRequest{})
		r.expect(err, nil)
		r.expectTrash("/a")
	})
}
