package blockserver

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/wire"
)

// hangingFS removes no replica under /a until it is woken.
type hangingFS struct {
	vfs.FS
	woken chan struct{}
}

func (d hangingFS) Remove(name string) error {
	if strings.HasPrefix(name, "/a/") && strings.Contains(name, "_") {
		<-d.woken
	}
	return d.FS.Remove(name)
}

func TestAHungDiskHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := hangingFS{vfs.NewMem(), make(chan struct{})}
		store, err := blockstore.Open(disk, "/a", 1<<30)
		if err == nil {
			err = store.Add(disk, "/b")
		}
		all, onA := new(wire.ReplicaList), 0
		for id := uint64(1); id <= 40 && err == nil; id++ {
			if err = store.Replace(t.Context(), id, 1, 4, strings.NewReader("data")); err == nil && store.DiskOf(id).Dir() == "/a" {
				onA++
			}
			all.Replicas = append(all.Replicas, &wire.Replica{Block: id, Gen: 1})
		}
		if err != nil || onA < 2 || onA == 40 {
			t.Fatalf("%d of 40 replicas are on /a, error %v", onA, err)
		}
		s := New(store, 0, fetchWindow)
		passed, err := s.Delete(t.Context(), all)
		if err != nil {
			t.Fatal(err)
		}
		if held, listed := len(store.List()), len(s.leaving.staying(store)); held != onA || listed != onA-1 {
			t.Errorf("%d replicas are held and %d listed, want the %d on /a, and all but one of those", held, listed, onA)
		}
		hung := &wire.FetchRequest{Replica: &wire.Replica{Block: store.List()[0].ID, Gen: 1}}
		if _, err := s.Fetch(t.Context(), hung); !errors.Is(err, fault.ErrUnavailable) {
			t.Errorf("fetching the replica that is being deleted gave %v", err)
		}

		close(disk.woken)
		synctest.Wait()
		if _, err := s.Delete(t.Context(), passed); err != nil || len(store.List()) > 0 {
			t.Errorf("once the disk answers, %v are left, with error %v", store.List(), err)
		}
	})
}
