package wire

import (
	"context"
	"errors"
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/fault"
)

// kinds lists the narrower of two overlapping kinds first.
var kinds = []struct {
	kind Fault_Kind
	err  error
}{
	{Fault_NOT_EMPTY, fault.ErrNotEmpty},
	{Fault_ELSEWHERE, fault.ErrElsewhere},
	{Fault_MOVING, fault.ErrMoving},
	{Fault_SPACE_QUOTA, fault.ErrSpaceQuota},
	{Fault_NAME_QUOTA, fault.ErrNameQuota},
	{Fault_MOUNT_POINT, fault.ErrMountPoint},
	{Fault_CROSS_MOUNT, fault.ErrCrossMount},
	{Fault_NOT_EXIST, fs.ErrNotExist},
	{Fault_EXIST, fs.ErrExist},
	{Fault_PERMISSION, fs.ErrPermission},
	{Fault_INVALID, fs.ErrInvalid},
	{Fault_NOT_DIR, fault.ErrNotDir},
	{Fault_IS_DIR, fault.ErrIsDir},
	{Fault_NO_SPACE, fault.ErrNoSpace},
	{Fault_NO_ATTRIBUTE, fault.ErrNoAttribute},
	{Fault_LEASED, fault.ErrLeased},
	{Fault_STALE, fault.ErrStale},
	{Fault_CORRUPT, fault.ErrCorrupt},
	{Fault_LOST, fault.ErrLost},
	{Fault_UNAUTHENTICATED, fault.ErrUnauthenticated},
	{Fault_CROWDED, fault.ErrCrowded},
	{Fault_BUSY, fault.ErrBusy},
	{Fault_UNAVAILABLE, fault.ErrUnavailable},
	// A call's deadline may pass at the other end just before it does at the caller's.
	{Fault_DEADLINE, context.DeadlineExceeded},
}

// NewFault encodes err, which may be nil.
func NewFault(err error) *Fault {
	if err == nil {
		return nil
	}
	f := &Fault{Message: Text(err.Error())}
	for _, k := range kinds {
		if errors.Is(err, k.err) {
			f.Kind = k.kind
			break
		}
	}
	return f
}

// Err decodes f, which may be nil.
func (f *Fault) Err() error {
	if f == nil {
		return nil
	}
	for _, k := range kinds {
		if k.kind != f.Kind {
			continue
		}
		if f.Message == k.err.Error() {
			return k.err // os.IsNotExist and its like compare with ==
		}
		return fault.Newf(k.err, "%s", f.Message)
	}
	return errors.New(f.Message)
}

// Text makes s fit for a string field, which must be valid UTF-8.
func Text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
