package daemon

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
)

// mountSmall mounts an empty file system of 8 MiB on dir.
func mountSmall(t *testing.T, dir string) {
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"); err != nil {
		t.Skip("cannot mount a file system: ", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // the test may have
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openTestDisks(t *testing.T, data string, others ...string) *disks {
	cfg := AgentConfig{Disks: others, Space: 1 << 30, Log: slog.New(slog.NewTextHandler(t.Output(), nil))}
	d, err := openDisks(cfg, &folder{dir: data}, "a node", "main")
	noError(t, err)
	noError(t, d.close())
	return d
}

func TestBareMountPointIsNoDisk(t *testing.T) {
	data, mount := t.TempDir(), t.TempDir()
	expect := func(want int) {
		t.Helper()
		if got := len(openTestDisks(t, data, mount).store.Disks()); got != want {
			t.Fatalf("%d disks are in use, want %d", got, want)
		}
	}
	mountSmall(t, mount)
	expect(2)
	noError(t, unix.Unmount(mount, unix.MNT_DETACH))
	expect(1)
	mountSmall(t, mount) // a new disk in its place
	expect(2)
	noError(t, unix.Unmount(mount, unix.MNT_DETACH))
	noError(t, os.Mkdir(filepath.Join(mount, diskFolder), 0o700))
	expect(2)
}

func TestTenantFillsTheDisk(t *testing.T) {
	data := t.TempDir()
	mountSmall(t, data)
	store := openTestDisks(t, data).store
	block := bytes.Repeat([]byte{7}, 1<<20)
	write := func(id uint64) error {
		return store.Write(t.Context(), blockstore.Segment{ID: id, Gen: 1, Length: 1 << 20}, bytes.NewReader(block))
	}
	noError(t, errors.Join(write(1), write(2), write(3)))
	if err := os.WriteFile(filepath.Join(data, "tenant"), make([]byte, 8<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk gave error %v", err)
	}

	for _, when := range []string{"before the store has noticed", "after a restart"} {
		if err := write(4); !errors.Is(err, fault.ErrNoSpace) {
			t.Fatalf("%s, a write gave error %v", when, err)
		}
		noError(t, store.Disks()[0].Check())
		noError(t, store.Read(io.Discard, 1, 1, 0, 1<<20))
		if over := store.Over(); over != 2*(8<<20/100) {
			t.Errorf("%s, %d bytes are wanted back, not twice the floor", when, over)
		}
		store = openTestDisks(t, data).store
	}
	noError(t, errors.Join(store.Delete(1, 1), store.Delete(2, 1), store.Disks()[0].Check(), write(4)))
	if over := store.Over(); over != 0 {
		t.Errorf("%d bytes are still wanted back", over)
	}
}
