package pagecache

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/storage/blockstore"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cached returns how much of the only replica under dir is in the page cache.
func cached(t *testing.T, dir string) (n int) {
	paths, err := filepath.Glob(dir + "/00/*")
	must(t, err)
	f, err := os.Open(paths[0])
	must(t, err)
	info, err := f.Stat()
	must(t, err)
	mapped, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	pages := make([]byte, len(mapped)/os.Getpagesize()+1)
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	must(t, errors.Join(unix.Munmap(mapped), f.Close()))
	for _, page := range pages {
		n += int(page&1) * os.Getpagesize()
	}
	return n
}

// A probe is an empty reader, or a writer, that calls a function.
type probe func()

func (p probe) Read([]byte) (int, error)    { p(); return 0, io.EOF }
func (p probe) Write(b []byte) (int, error) { p(); return len(b), nil }

func TestReplicasLeaveNoPages(t *testing.T) {
	dir := t.TempDir()
	var stat unix.Statfs_t
	must(t, unix.Statfs(dir, &stat))
	if stat.Type != unix.EXT4_SUPER_MAGIC && stat.Type != unix.XFS_SUPER_MAGIC {
		t.Skip("the temporary folder is on neither ext4 nor XFS")
	}
	const length = 16<<20 + 123
	data := bytes.Repeat([]byte{7}, length)
	atMost := func(limit int, when string) {
		t.Helper()
		if n := cached(t, dir); n > limit {
			t.Fatalf("%d bytes are cached %s", n, when)
		}
	}

	s, err := blockstore.Open(Sparing(vfs.Default), dir, 1<<30)
	must(t, err)
	must(t, s.Replace(t.Context(), 1, 1, length, io.MultiReader(bytes.NewReader(data[:15<<20]), probe(func() {
		if stat.Type == unix.EXT4_SUPER_MAGIC {
			atMost(5<<20, "15 MiB into a write")
		}
	}), bytes.NewReader(data[15<<20:]))))
	atMost(0, "after a write")
	must(t, s.Write(t.Context(), blockstore.Segment{ID: 1, Gen: 2, Offset: length, Length: 5000}, bytes.NewReader(data)))
	atMost(0, "after an append")
	must(t, s.Read(probe(func() { atMost(0, "during a read") }), 1, 2, 0, length))
	must(t, s.Read(io.Discard, 1, 2, 3<<20+17, 1<<20))
	atMost(0, "after a read of a range")

	s, err = blockstore.Open(vfs.Default, dir, 1<<30)
	must(t, err)
	must(t, s.Read(io.Discard, 1, 2, 0, length))
	if cached(t, dir) == 0 {
		t.Fatal("nothing is cached after a plain read either")
	}
}

// BenchmarkBlock writes a block, and reads it again and again.
func BenchmarkBlock(b *testing.B) {
	data := bytes.Repeat([]byte{7}, 64<<20)
	length := int64(len(data))
	for name, disk := range map[string]vfs.FS{"dropped": Sparing(vfs.Default), "kept": vfs.Default} {
		s, err := blockstore.Open(disk, b.TempDir(), 1<<30)
		must(b, err)
		write := func() error { return s.Replace(b.Context(), 1, 1, length, bytes.NewReader(data)) }
		read := func() error { return s.Read(io.Discard, 1, 1, 0, length) }
		must(b, write())
		for verb, do := range map[string]func() error{"write": write, "read": read} {
			b.Run(name+"/"+verb, func(b *testing.B) {
				b.SetBytes(length)
				for b.Loop() {
					must(b, do())
				}
			})
		}
	}
}
