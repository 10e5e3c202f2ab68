// Package fault names the kinds of error that callers act on, so that a kind
// means the same in every package and on both ends of a connection.
package fault

import (
	"errors"
	"fmt"
	"io/fs"
)

// The kinds, beside io/fs's ErrNotExist, ErrExist, ErrPermission and ErrInvalid.
var (
	ErrNotDir          = errors.New("not a folder")
	ErrIsDir           = errors.New("is a folder")
	ErrNotEmpty        = Newf(fs.ErrExist, "folder is not empty")
	ErrNoAttribute     = errors.New("no such attribute")
	ErrNoSpace         = errors.New("no space left")
	ErrLeased          = errors.New("another writer has the file open")
	ErrStale           = errors.New("overtaken by a newer writer")
	ErrCorrupt         = errors.New("checksum mismatch")
	ErrLost            = errors.New("no readable copy")
	ErrUnauthenticated = errors.New("credential not accepted")
	// ErrElsewhere refuses a call that has come to the wrong subcluster.
	ErrElsewhere = Newf(fs.ErrInvalid, "in another subcluster")
	// ErrSpaceQuota and ErrNameQuota refuse what a folder's quota has no room for.
	ErrSpaceQuota = Newf(ErrNoSpace, "space quota exceeded")
	ErrNameQuota  = Newf(ErrNoSpace, "name quota exceeded")
	// ErrMountPoint refuses to rename, remove or replace a mount point, or a folder above one.
	ErrMountPoint = Newf(fs.ErrInvalid, "is a mount point")
	// ErrCrossMount refuses a rename in a federation, where a copy would do.
	ErrCrossMount = Newf(fs.ErrInvalid, "cannot be renamed across mounts")

	// These pass: the same call may succeed later.
	ErrBusy        = errors.New("node is busy with its tenant")
	ErrCrowded     = Newf(ErrBusy, "node has too many transfers in progress")
	ErrUnavailable = errors.New("unavailable")
	// ErrMoving refuses a change for a pause that is sure to end, and is worth waiting out.
	ErrMoving = Newf(ErrUnavailable, "being moved to another subcluster")
)

// Newf returns an error that matches kind under errors.Is, but whose text is
// only the formatted message.
func Newf(kind error, format string, args ...any) error {
	return &kinded{kind, fmt.Sprintf(format, args...)}
}

type kinded struct {
	kind    error
	message string
}

func (e *kinded) Error() string { return e.message }
func (e *kinded) Unwrap() error { return e.kind }
