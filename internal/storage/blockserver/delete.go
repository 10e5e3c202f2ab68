package blockserver

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/wire"
)

// deleteWait is how long a deletion may hold up those on other disks.
const deleteWait = 10 * time.Second

// departures are the replicas on their way out, at most one from each disk. They
// are neither listed nor fetched again, so no server comes to count on one.
type departures struct {
	mu     sync.Mutex
	byDisk map[*blockstore.Disk]uint64
}

// Delete implements wire.ReplicasServer. It passes over a disk that hangs.
func (s *Server) Delete(ctx context.Context, list *wire.ReplicaList) (*wire.ReplicaList, error) {
	passed := new(wire.ReplicaList)
	for _, r := range list.Replicas {
		s.store.Forestall(r.Block, r.Gen)
		disk := s.store.DiskOf(r.Block)
		began := disk != nil && s.leaving.begin(disk, r.Block)
		// A server that has stopped waiting may want the replica again.
		if err := ctx.Err(); err != nil {
			if began {
				s.leaving.end(disk)
			}
			return nil, err
		}
		if !began {
			if disk != nil {
				passed.Replicas = append(passed.Replicas, r)
			}
			continue
		}
		done := make(chan error, 1)
		go func() { // ends when the disk answers, which nothing can hasten
			err := s.store.Delete(r.Block, r.Gen)
			s.leaving.end(disk)
			done <- err
		}()
		select {
		case err := <-done:
			if err != nil {
				return nil, err
			}
		case <-time.After(deleteWait):
		}
	}
	return passed, nil
}

func (d *departures) begin(disk *blockstore.Disk, block uint64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, taken := d.byDisk[disk]; taken {
		return false
	}
	d.byDisk[disk] = block
	return true
}

func (d *departures) end(disk *blockstore.Disk) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.byDisk, disk)
}

// staying lists the store's other replicas.
func (d *departures) staying(store *blockstore.Store) []blockstore.Replica {
	d.mu.Lock()
	defer d.mu.Unlock()
	replicas := store.List()
	for _, block := range d.byDisk {
		replicas = slices.DeleteFunc(replicas, func(r blockstore.Replica) bool { return r.ID == block })
	}
	return replicas
}

// check refuses a block whose deletion could overtake a new copy.
func (d *departures) check(block uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for disk, leaving := range d.byDisk {
		if leaving == block {
			return fault.Newf(fault.ErrUnavailable, "block %d is still being deleted from %s", block, disk.Dir())
		}
	}
	return nil
}
