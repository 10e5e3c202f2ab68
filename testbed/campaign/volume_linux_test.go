package campaign

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// A volume is the folder of a host's disk. In a sandbox it is an ext4 file system.
type volume string

func (v volume) path(names ...string) string {
	return filepath.Join(append([]string{string(v)}, names...)...)
}

func (v volume) image() string { return string(v) + ".image" }

func (v volume) format() error {
	if _, err := tool("", "mkfs.ext4", "-q", "-m0", "-Jsize=8", v.image(), "768M"); err != nil {
		return err
	}
	return v.mount()
}

// mount keeps the kernel from syncing anything of its own accord.
func (v volume) mount() error {
	if err := os.Mkdir(string(v), 0o755); err != nil {
		return err
	}
	_, err := tool("", "mount", "-o", "loop,commit=600,noauto_da_alloc,noinit_itable", v.image(), string(v))
	return err
}

// cutPower drops all that has not been synced, and reports whether a write of its
// own went with that.
func (v volume) cutPower() (dropped bool, err error) {
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN
	var own, parent unix.Stat_t
	if err := errors.Join(unix.Stat(string(v), &own), unix.Stat(filepath.Dir(string(v)), &parent)); err != nil || own.Dev == parent.Dev {
		return false, errors.Join(err, fmt.Errorf("%s is not mounted", v))
	}
	canary, err := os.CreateTemp(string(v), "canary")
	if err != nil {
		return false, err
	}
	if _, err = canary.WriteString("unsynced"); err == nil {
		err = unix.IoctlSetPointerInt(int(canary.Fd()), shutdown, noLogFlush)
	}
	if err := errors.Join(err, canary.Close(), v.unmount()); err != nil {
		return false, err
	}
	err = v.mount()
	text, _ := os.ReadFile(canary.Name())
	return len(text) == 0, err
}

// unmount waits until dying tasks have let go. Removing the mount point also takes
// the volume out of the mount namespaces of other hosts' tasks.
func (v volume) unmount() error {
	if err := errors.Join(unix.Unmount(string(v), unix.MNT_DETACH), os.Remove(string(v))); err != nil {
		return err
	}
	return eventually(func() error {
		devices, err := tool("", "losetup", "--associated", v.image())
		if devices != "" {
			return fmt.Errorf("still in use: %s", devices)
		}
		return err
	})
}

// fill takes all free space while wait runs, as a tenant might, and reports whether
// a write then failed.
func (v volume) fill(wait func()) (full bool, err error) {
	f, err := os.Create(v.path("ballast"))
	if err != nil {
		return false, err
	}
	var size int64
	for step := int64(256 << 20); step >= 4096; {
		if unix.Fallocate(int(f.Fd()), 0, size, step) == nil {
			size += step
		} else {
			step /= 4
		}
	}
	_, err = f.WriteAt(make([]byte, 1<<20), size+1<<30)
	wait()
	// ext4 hands out freed space only once that has been committed.
	return errors.Is(err, unix.ENOSPC), errors.Join(f.Truncate(0), f.Sync(), f.Close())
}

// patience is how long anything may take that is bound to happen.
const patience = 3 * time.Minute

func eventually(check func() error) error {
	for began := time.Now(); ; time.Sleep(min(20*time.Millisecond+time.Since(began)/4, 250*time.Millisecond)) {
		if err := check(); err == nil || time.Since(began) > patience || errors.Is(err, errHopeless) {
			return err
		}
	}
}

// errHopeless ends the wait of eventually.
var errHopeless = errors.New("waiting is of no use")
