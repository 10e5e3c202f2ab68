package blockstore

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

const (
	benchBlock   = 128 << 20
	benchSegment = 16 << 20
)

func openOnDisk(b *testing.B) *Store {
	s, err := Open(vfs.Default, b.TempDir(), plenty)
	must(b, err)
	return s
}

// writePlain makes a durable file of n segments, syncing after each.
func writePlain(dir string, id uint64, segment []byte, n int) error {
	f, err := os.Create(filepath.Join(dir, strconv.FormatUint(id, 10)))
	if err != nil {
		return err
	}
	for range n {
		_, writeErr := f.Write(segment)
		err = errors.Join(err, writeErr, f.Sync())
	}
	return errors.Join(err, f.Close(), syncDir(vfs.Default, dir))
}

func writeBlock(b *testing.B, s *Store, segment []byte) {
	for i := range benchBlock / benchSegment {
		must(b, write(b, s, 1, uint64(i+1), i*benchSegment, segment))
	}
}

func BenchmarkLargeWrite(b *testing.B) {
	segment := random(1, benchSegment)
	b.Run("store", func(b *testing.B) {
		s := openOnDisk(b)
		b.SetBytes(benchBlock)
		for b.Loop() {
			writeBlock(b, s, segment)
			b.StopTimer()
			must(b, s.Delete(1, benchBlock/benchSegment))
			b.StartTimer()
		}
	})
	b.Run("plain", func(b *testing.B) {
		dir := b.TempDir()
		b.SetBytes(benchBlock)
		for b.Loop() {
			must(b, writePlain(dir, 1, segment, benchBlock/benchSegment))
			b.StopTimer()
			must(b, os.Remove(filepath.Join(dir, "1")))
			b.StartTimer()
		}
	})
}

// BenchmarkSmallWrite makes 5 KB files from 32 writers.
func BenchmarkSmallWrite(b *testing.B) {
	data := random(1, 5000)
	run := func(b *testing.B, create func(id uint64) error) {
		b.ResetTimer()
		var writers errgroup.Group
		var next atomic.Uint64
		for range 32 {
			writers.Go(func() (err error) {
				for id := next.Add(1); id <= uint64(b.N) && err == nil; id = next.Add(1) {
					err = create(id)
				}
				return err
			})
		}
		must(b, writers.Wait())
		b.StopTimer()
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "files/s")
	}
	// No folder is removed until the end: ext4 without a journal is slow to
	// create files among inodes that were freed lately.
	parent := b
	b.Run("store", func(b *testing.B) {
		s := openOnDisk(parent)
		run(b, func(id uint64) error { return write(b, s, id, 1, 0, data) })
	})
	b.Run("plain", func(b *testing.B) {
		dir := parent.TempDir()
		run(b, func(id uint64) error { return writePlain(dir, id, data, 1) })
	})
}

// BenchmarkRead reads a block that is in the page cache.
func BenchmarkRead(b *testing.B) {
	s := openOnDisk(b)
	writeBlock(b, s, bytes.Repeat([]byte{1}, benchSegment))
	b.SetBytes(benchBlock)
	for b.Loop() {
		must(b, s.Read(io.Discard, 1, 1, 0, benchBlock))
	}
}

// BenchmarkOpen indexes a million names, held in memory.
func BenchmarkOpen(b *testing.B) {
	const replicas = 1_000_000
	disk := vfs.NewMem()
	s := open(b, disk)
	for id := range uint64(replicas) {
		d := &s.disks[0].folders[folderOf(id)]
		f, err := d.create(d.join(fileName(id, entry{gen: id, length: 5000})))
		must(b, err)
		must(b, f.Close())
	}
	before := liveHeap()
	for b.Loop() {
		s = open(b, disk)
	}
	b.ReportMetric((liveHeap()-before)/replicas, "B/replica")
	runtime.KeepAlive(s)
}

func liveHeap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
