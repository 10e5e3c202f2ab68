package blockstore

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

func openAll(t *testing.T, disks ...vfs.FS) *Store {
	s := open(t, disks[0])
	for _, disk := range disks[1:] {
		must(t, s.Add(disk, storeDir))
	}
	return s
}

// putOn steers a new replica to one disk.
func putOn(t *testing.T, s *Store, disk int, id uint64, data string) {
	t.Helper()
	steer(s, disk)
	put(t, s, id, 1, []byte(data))
}

func steer(s *Store, disk int) {
	for _, d := range s.Disks() {
		d.SetQueue(9)
	}
	s.Disks()[disk].SetQueue(0)
}

func expectFiles(t *testing.T, disk vfs.FS, want int) {
	t.Helper()
	if files := replicaFiles(t, disk); len(files) != want {
		t.Fatalf("a disk has %v, want %d files", files, want)
	}
}

// sized returns a disk with a floor of 1 MiB and this much room above it.
func sized(room int64) *vfs.MemFS {
	disk := vfs.NewMem()
	setRoom(disk, room)
	return disk
}

func setRoom(disk *vfs.MemFS, room int64) {
	disk.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: 100 << 20, AvailBytes: uint64(1<<20 + room)})
}

// failing returns disk with the operations that match failing while the toggle is on.
func failing(disk vfs.FS, err error, match func(errorfs.Op) bool) (vfs.FS, *errorfs.Toggle) {
	toggle := &errorfs.Toggle{Injector: errorfs.InjectorFunc(func(op errorfs.Op) error {
		if match(op) {
			return err
		}
		return nil
	})}
	return errorfs.Wrap(disk, toggle), toggle
}

func isWrite(op errorfs.Op) bool { return op.Kind.ReadOrWrite() == errorfs.OpIsWrite }

func TestChoiceOfDisk(t *testing.T) {
	a, b := sized(2*pageSize), sized(5*pageSize)
	s := openAll(t, a, b)
	expectSpace(t, s, 0, 7*pageSize)

	// The first goes to the roomier disk, and the second avoids the first.
	must(t, s.Replace(t.Context(), 1, 1, 2, midway([]byte("ab"), func() {
		expectFiles(t, b, 1)
		put(t, s, 2, 1, []byte("x"))
		expectFiles(t, a, 1)
	})))

	s.Disks()[0].SetQueue(1)
	s.Disks()[1].SetQueue(3)
	if s.Queue() != 1 {
		t.Errorf("the queue is %v, want the shorter", s.Queue())
	}
	put(t, s, 3, 1, []byte("x"))
	expectFiles(t, a, 2)
	if s.Queue() != 3 {
		t.Errorf("the queue is %v, want that of the disk with room", s.Queue())
	}
	put(t, s, 4, 1, []byte("x"))
	expectFiles(t, b, 2)

	s.SetLimit(4 * pageSize)
	fails(t, write(t, s, 5, 1, 0, []byte("x")), fault.ErrNoSpace)
}

func TestReplicaStaysOnItsDiskUntilReplaced(t *testing.T) {
	a, b := vfs.NewMem(), vfs.NewMem()
	s := openAll(t, a, b)
	putOn(t, s, 1, 1, "data")
	steer(s, 0)
	must(t, write(t, s, 1, 2, 2, []byte("more")))
	expect(t, openAll(t, a, b), 1, 2, []byte("damore"))
	expectFiles(t, a, 0)

	// Both disks' folders have the same path, and so have both files.
	must(t, s.Replace(t.Context(), 1, 2, 6, strings.NewReader("damore")))
	expectFiles(t, a, 1)
	expectFiles(t, b, 0)
	expectSpace(t, s, pageSize, plenty-pageSize)
}

func TestFailedDiskCostsOnlyItsOwn(t *testing.T) {
	for _, how := range []string{"vanishes", "gives errors", "turns read-only"} {
		t.Run(how, func(t *testing.T) {
			mem := vfs.NewMem()
			bad, toggle := failing(mem, syscall.EIO, func(op errorfs.Op) bool { return how == "gives errors" || isWrite(op) })
			s := openAll(t, vfs.NewMem(), bad)
			putOn(t, s, 0, 1, "kept")
			putOn(t, s, 1, 2, "lost")
			putOn(t, s, 1, 300, "lost")
			must(t, s.Disks()[1].Check())

			if how == "vanishes" {
				must(t, mem.RemoveAll(storeDir))
			} else {
				toggle.On()
			}
			if write(t, s, 3, 1, 0, []byte("new")) == nil || s.Disks()[1].Check() == nil {
				t.Fatal("the disk passes for sound")
			}
			must(t, s.Disks()[0].Check())
			expectList(t, s, Replica{ID: 1, Gen: 1, Length: 4})
			expectSpace(t, s, pageSize, plenty-pageSize)
			if s.Damage() != 2 {
				t.Errorf("Damage is %d, want 2", s.Damage())
			}
			fails(t, s.Read(io.Discard, 2, 1, 0, 4), fs.ErrNotExist)
			put(t, s, 2, 1, []byte("lost"))
			expect(t, s, 1, 1, []byte("kept"))
		})
	}
}

func TestDiskFailsUnderAWriter(t *testing.T) {
	for _, offset := range []int64{0, 4} {
		disk := vfs.NewMem()
		s := open(t, disk)
		if offset > 0 {
			put(t, s, 1, 1, []byte("data"))
		}
		err := s.Write(t.Context(), Segment{ID: 1, Gen: 2, Offset: offset, Length: 4}, midway([]byte("more"), func() {
			must(t, disk.Remove(storeDir+"/FORMAT"))
			fails(t, s.Disks()[0].Check(), fs.ErrNotExist)
		}))
		if err == nil {
			t.Errorf("a write at %d to a failed disk was acknowledged", offset)
		}
		expectList(t, s)
		expectSpace(t, s, 0, 0)
		fails(t, write(t, s, 2, 1, 0, nil), fault.ErrUnavailable)
	}
}

func TestPassingTroubleFailsNoDisk(t *testing.T) {
	for _, trouble := range []error{syscall.ENOSPC, syscall.EMFILE, syscall.EIO} {
		disk, toggle := failing(vfs.NewMem(), trouble, isWrite)
		s := open(t, disk)
		put(t, s, 1, 1, []byte("data"))
		s.Disks()[0].suspect.Store(true)
		if toggle.On(); trouble == syscall.EIO { //nolint:errorlint // not wrapped
			fails(t, s.Delete(1, 1), trouble)
			toggle.Off()
		}
		must(t, s.Disks()[0].Check())
		expect(t, s, 1, 1, []byte("data"))
	}
}

func TestReturningDisk(t *testing.T) {
	for _, reversed := range []bool{false, true} {
		away, stayed := vfs.NewMem(), vfs.NewMem()
		s := open(t, away)
		put(t, s, 1, 1, []byte("old"))
		put(t, s, 2, 5, []byte("newer"))
		put(t, s, 3, 1, []byte("same"))
		put(t, s, 4, 1, []byte("only"))
		s = open(t, stayed)
		put(t, s, 1, 2, []byte("newer"))
		put(t, s, 2, 4, []byte("old"))
		put(t, s, 3, 1, []byte("same"))

		disks := []vfs.FS{away, stayed}
		if reversed {
			slices.Reverse(disks)
		}
		s = openAll(t, disks...)
		expectList(t, s, Replica{1, 2, 5, false}, Replica{2, 5, 5, false}, Replica{3, 1, 4, false}, Replica{4, 1, 4, false})
		expectSpace(t, s, 4*pageSize, plenty-4*pageSize)
		for _, r := range s.List() {
			must(t, s.Verify(t.Context(), r.ID, r.Gen, r.Length))
			must(t, s.Delete(r.ID, r.Gen))
		}
		expectList(t, openAll(t, disks...))
	}
}

func TestTheYoungerOfEqualCopiesStays(t *testing.T) {
	for older := range 2 {
		dirs, files := []string{t.TempDir(), t.TempDir()}, []string{}
		for _, dir := range dirs {
			s, err := Open(vfs.Default, dir, plenty)
			must(t, err)
			put(t, s, 1, 1, []byte("same"))
			found, err := filepath.Glob(dir + "/00/*")
			must(t, err)
			files = append(files, found...)
		}
		must(t, os.WriteFile(files[older], []byte("rot!"), fileMode))
		must(t, os.Chtimes(files[older], time.Time{}, time.Unix(1e9, 0)))
		s, err := Open(vfs.Default, dirs[0], plenty)
		must(t, err)
		must(t, s.Add(vfs.Default, dirs[1]))
		expect(t, s, 1, 1, []byte("same"))
	}
}

func TestDiskThatCannotBeOpenedAddsNothing(t *testing.T) {
	mem := vfs.NewMem()
	put(t, open(t, mem), 1, 1, nil)
	put(t, open(t, mem), 300, 1, nil)
	bad, toggle := failing(mem, syscall.EIO, func(op errorfs.Op) bool { return strings.HasSuffix(op.Path, "/01") })
	toggle.On()
	s := open(t, vfs.NewMem())
	fails(t, s.Add(bad, storeDir), syscall.EIO)
	expectList(t, s)
	put(t, s, 1, 1, nil)
}

func TestOver(t *testing.T) {
	const mib = 1 << 20
	a := sized(50 * mib)
	s := openAll(t, a, sized(50*mib))
	each := footprint(mib)
	for id := range uint64(4) {
		putOn(t, s, int(id/3), id, string(random(id, mib)))
	}
	over := func(want int64) {
		t.Helper()
		if got := s.Over(); got != want {
			t.Fatalf("%d bytes over, want %d", got, want)
		}
	}
	room := func(n int64) {
		setRoom(a, n)
		must(t, s.Disks()[0].Check())
	}
	over(0)
	s.SetLimit(3 * each)
	over(each)
	s.SetLimit(plenty)

	room(-pageSize)
	over(0)
	room(-mib / 2)
	over(mib * 3 / 2)
	must(t, s.Delete(0, 1))
	over(mib*3/2 - each)
	room(each - mib/2) // above the floor, but not by the margin
	over(mib*3/2 - each)
	if _, free := s.Disks()[0].Space(); free != 0 {
		t.Errorf("a disk that is giving space back offers %d bytes", free)
	}
	room(mib)
	over(0)

	must(t, s.Delete(1, 1))
	room(-mib)
	over(each) // all that is there
}

// The disk fills at each operation of each kind of write in turn, and stays full.
func TestDiskFillsAtAnyWrite(t *testing.T) {
	old, fresh := random(1, chunk.Size+100), random(2, 2*writebackSize+1)
	for name, call := range map[string]func(*Store) error{
		"create":    func(s *Store) error { return write(t, s, 300, 1, 0, fresh) },
		"append":    func(s *Store) error { return write(t, s, 1, 2, len(old)+3, fresh) },
		"overwrite": func(s *Store) error { return write(t, s, 1, 2, len(old), fresh) },
		"replace":   func(s *Store) error { return s.Replace(t.Context(), 1, 2, int64(len(old)), bytes.NewReader(old)) },
	} {
		t.Run(name, func(t *testing.T) {
			for nth := 0; ; nth++ {
				mem, ops := vfs.NewMem(), 0
				disk, full := failing(mem, syscall.ENOSPC, func(op errorfs.Op) bool {
					if !isWrite(op) || op.Kind == errorfs.OpRemove || op.Kind == errorfs.OpFileClose {
						return false
					}
					ops++
					return ops > nth
				})
				s := open(t, disk)
				put(t, s, 1, 1, slices.Concat(old, []byte("end")))
				full.On()
				err := call(s)
				if nth > 0 && ops <= nth {
					must(t, err)
					return
				}
				fails(t, err, fault.ErrNoSpace)
				must(t, s.Disks()[0].Check())
				expect(t, s, 1, 1, old)
				for _, r := range s.List() {
					must(t, s.Delete(r.ID, r.Gen))
				}
				expectSpace(t, s, 0, plenty)
				full.Off()
				put(t, s, 1, 3, old)
			}
		})
	}
}
