package blockstore

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

func TestReadersRideThroughWriters(t *testing.T) {
	s, data := open(t, vfs.NewMem()), random(1, 100_000)
	put(t, s, 1, 1, data[:100])
	var committed atomic.Int64
	committed.Store(100)

	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	for range 3 {
		readers.Go(func() {
			for ctx.Err() == nil {
				var got bytes.Buffer
				n := committed.Load()
				if err := s.Read(&got, 1, 1, 0, n); err != nil || !bytes.Equal(got.Bytes(), data[:n]) {
					t.Errorf("reading %d bytes gave %d and error %v", n, got.Len(), err)
					return
				}
			}
		})
	}
	for gen, at := uint64(2), 100; at+1000 <= len(data); gen, at = gen+2, at+1000 {
		must(t, write(t, s, 1, gen, at, random(gen, 3000)))
		must(t, write(t, s, 1, gen+1, at, data[at:at+1000]))
		committed.Store(int64(at + 1000))
		if gen%8 == 0 {
			must(t, s.Replace(ctx, 1, gen+1, int64(at+1000), bytes.NewReader(data)))
		}
	}
	if s.Damage() != 0 {
		t.Errorf("Damage is %d", s.Damage())
	}
}

// TestReaderIsOvertaken changes a replica at each step of a read.
func TestReaderIsOvertaken(t *testing.T) {
	const committed = chunk.PieceSize + 100
	data := random(1, committed+100)
	for name, change := range map[string]func(*Store, *vfs.MemFS) error{
		"append":    func(s *Store, _ *vfs.MemFS) error { return write(t, s, 1, 2, len(data), random(2, chunk.Size)) },
		"overwrite": func(s *Store, _ *vfs.MemFS) error { return write(t, s, 1, 2, committed, random(2, 200)) },
		"repair": func(s *Store, disk *vfs.MemFS) error {
			contents(t, disk, replicaFiles(t, disk)[0])[chunk.FileOffset(chunk.PieceSize)]++
			return s.Replace(t.Context(), 1, 1, int64(len(data)), bytes.NewReader(data))
		},
	} {
		t.Run(name, func(t *testing.T) {
			for step := range 3 { // the open and two reads
				var s *Store
				disk, countdown := vfs.NewMem(), 0
				s = open(t, errorfs.Wrap(disk, errorfs.InjectorFunc(func(errorfs.Op) error {
					if countdown--; countdown == 0 {
						must(t, change(s, disk))
					}
					return nil
				})))
				put(t, s, 1, 1, data)
				countdown = step + 1
				expect(t, s, 1, 1, data[:committed])
				if countdown > 0 || s.Damage() != 0 {
					t.Fatalf("step %d: %d steps were left and Damage is %d", step, countdown, s.Damage())
				}
			}
		})
	}
}

// TestNothingWaitsForAWriter makes the calls that must not block from inside
// each of a writer's disk operations, where waiting would be a deadlock.
func TestNothingWaitsForAWriter(t *testing.T) {
	var s *Store
	data, writing := random(1, 200), false
	s = open(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error {
		if writing {
			writing = false
			expect(t, s, 1, 1, data[:100])
			if used, _ := s.Space(); used == 0 || len(s.List()) != 1 || s.Damage() != 0 {
				t.Errorf("%d bytes used by %v, and Damage is %d", used, s.List(), s.Damage())
			}
			writing = true
		}
		return nil
	})))
	put(t, s, 1, 1, data)
	writing = true
	must(t, write(t, s, 1, 2, 100, data))
	must(t, s.Replace(t.Context(), 1, 3, 200, bytes.NewReader(data)))
}

func TestWritersTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, vfs.NewMem())
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		patient, impatient := make(chan error, 1), make(chan error, 1)
		must(t, s.Replace(ctx, 1, 2, 4, midway([]byte("data"), func() {
			go func() { patient <- write(t, s, 1, 1, 0, []byte("late")) }()
			go func() { impatient <- s.Replace(ctx, 1, 3, 0, nil) }()
			synctest.Wait()
			cancel()
			fails(t, <-impatient, context.Canceled)
		})))
		fails(t, <-patient, fault.ErrStale)
		expect(t, s, 1, 2, []byte("data"))
	})
}

func TestWriterIsOvertaken(t *testing.T) {
	disk := vfs.NewMem()
	s, seg := open(t, disk), Segment{ID: 1, BaseGen: 1, Gen: 2, Offset: 4, Length: 4}
	put(t, s, 1, 1, []byte("data"))
	fails(t, s.Write(t.Context(), seg, midway([]byte("more"), func() { must(t, s.Delete(1, 1)) })), fs.ErrNotExist)
	expectSpace(t, s, 0, plenty)

	put(t, s, 1, 1, []byte("data"))
	fails(t, s.Write(t.Context(), seg, midway([]byte("more"), func() {
		contents(t, disk, replicaFiles(t, disk)[0])[0]++
		fails(t, s.Read(io.Discard, 1, 1, 0, 4), fault.ErrCorrupt)
	})), fault.ErrCorrupt)
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: 4, Damaged: true})
}

// TestSharedSyncs cuts the power as each of many concurrent writes returns.
func TestSharedSyncs(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s := open(t, disk)
	var writers sync.WaitGroup
	var next atomic.Uint64
	for range 32 {
		writers.Go(func() {
			for range 4 {
				id := 200 + next.Add(1)
				err := write(t, s, id, 1, 0, []byte("data"))
				after, openErr := Open(disk.CrashClone(vfs.CrashCloneCfg{}), storeDir, plenty)
				if err = errors.Join(err, openErr); err == nil {
					err = after.Verify(t.Context(), id, 1, 4)
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	expect(t, s, next.Load()+200, 1, []byte("data"))
	expectSpace(t, s, 128*pageSize, plenty-128*pageSize)
}
