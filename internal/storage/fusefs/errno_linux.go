package fusefs

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
)

// errnos is in order: a kind comes before any that it also matches.
var errnos = []struct {
	kind  error
	errno syscall.Errno
	plain bool // the errno says all that there is to say
}{
	{context.Canceled, syscall.EINTR, true},
	{client.ErrNotEmpty, syscall.ENOTEMPTY, true},
	{client.ErrNotDir, syscall.ENOTDIR, true},
	{client.ErrIsDir, syscall.EISDIR, true},
	{client.ErrNoAttribute, syscall.ENODATA, true},
	{fault.ErrCrossMount, syscall.EXDEV, true}, // on which mv copies
	{fault.ErrMountPoint, syscall.EBUSY, false},
	{fault.ErrSpaceQuota, syscall.EDQUOT, false},
	{fault.ErrNameQuota, syscall.EDQUOT, false},
	{client.ErrNoSpace, syscall.ENOSPC, false},
	{client.ErrLeased, syscall.EBUSY, false},
	{client.ErrLost, syscall.EIO, false},
	{client.ErrUnavailable, syscall.ETIMEDOUT, false}, // not EAGAIN, on which programs spin
	{client.ErrUnauthenticated, syscall.EACCES, false},
	{fs.ErrNotExist, syscall.ENOENT, true},
	{fs.ErrExist, syscall.EEXIST, true},
	{fs.ErrPermission, syscall.EACCES, true},
	{fs.ErrInvalid, syscall.EINVAL, false},
	{fs.ErrClosed, syscall.ENOTCONN, true},
}

// errno translates err, and logs it if that loses its cause.
func (v *volume) errno(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	if errno, ours := err.(syscall.Errno); ours { //nolint:errorlint // one that is wrapped is a socket's
		return errno
	}
	errno, plain := syscall.EIO, false
	for _, e := range errnos {
		if errors.Is(err, e.kind) {
			errno, plain = e.errno, e.plain
			break
		}
	}
	if !plain {
		v.Log.Warn("a call has failed", "errno", errno.Error(), "cause", err)
	}
	return errno
}

// stale is for a call about a file that has been found before. If the call came by
// a path, ESTALE has the kernel look that up again and retry.
func stale(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return syscall.ESTALE
	}
	return err
}
