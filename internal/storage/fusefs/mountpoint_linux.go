package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

const device = "/dev/fuse"

// checkMountPoint returns dir as an absolute path.
func checkMountPoint(dir string) (string, error) {
	entries, err := os.ReadDir(dir)
	switch {
	case errors.Is(err, syscall.ENOTCONN):
		return "", fmt.Errorf("%s has a mount whose process has died; remove that with `umount` or `fusermount3 -u`", dir)
	case err != nil:
		return "", fmt.Errorf("%w; make an empty local folder to mount at", err)
	case isMounted(dir):
		return "", fmt.Errorf("%s is mounted already; unmount it, or choose another folder", dir)
	case len(entries) > 0:
		return "", fmt.Errorf("%s is not empty; choose an empty folder", dir)
	}
	return filepath.Abs(dir)
}

// isMounted reports whether dir is the top of a FUSE mount.
func isMounted(dir string) bool {
	var stat unix.Statfs_t
	return deviceAt(dir) != deviceAt(dir+"/..") && unix.Statfs(dir, &stat) == nil && stat.Type == unix.FUSE_SUPER_MAGIC
}

// deviceAt returns the number of the file system at dir, or 0. The kernel does not ask a mount for it.
func deviceAt(dir string) uint64 {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &stat) != nil {
		return 0
	}
	return unix.Mkdev(stat.Dev_major, stat.Dev_minor)
}

func checkDevice(name string) error {
	f, err := os.OpenFile(name, os.O_RDWR, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; mount as root, or have this user given access to the device", err)
	case err != nil:
		return fmt.Errorf("%w; run `modprobe fuse`, or start the container with `--device %s`", err, device)
	}
	return f.Close()
}

// detach unmounts dir even if it is in use.
func detach(dir string) error {
	if os.Geteuid() == 0 {
		// EINVAL: somebody has detached it already.
		if err := syscall.Unmount(dir, syscall.MNT_DETACH); err != nil && !errors.Is(err, syscall.EINVAL) {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
		return nil
	}
	helper := "fusermount3"
	if _, err := exec.LookPath(helper); err != nil {
		helper = "fusermount"
	}
	if out, err := exec.Command(helper, "-u", "-z", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", dir, err, bytes.TrimSpace(out))
	}
	return nil
}
