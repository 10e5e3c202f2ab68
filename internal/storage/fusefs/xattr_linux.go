package fusefs

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// isShown reports whether a mount has such an extended attribute. The kernel and tools
// ask all the time for ACLs and security labels, which the server need not hear of.
func isShown(name string) bool { return strings.HasPrefix(name, "user.") }

// fill answers a call whose caller learns the size that it needs from ERANGE.
func fill(dest, value []byte) (uint32, syscall.Errno) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), syscall.ERANGE
	}
	return uint32(len(value)), 0
}

func (n *node) xattrs(request context.Context) (values map[string][]byte, err error) {
	if n.removed.Load() {
		return nil, nil
	}
	ctx, done := n.v.heed(request)
	defer done()
	err = n.at("", func(p string) error {
		values, err = n.v.c.Xattrs(ctx, p)
		return err
	})
	return values, stale(err)
}

func (n *node) Getxattr(request context.Context, name string, dest []byte) (uint32, syscall.Errno) {
	if !isShown(name) {
		return 0, syscall.EOPNOTSUPP
	}
	values, err := n.xattrs(request)
	if value, ok := values[name]; ok {
		return fill(dest, value)
	} else if err == nil {
		return 0, syscall.ENODATA
	}
	return 0, n.v.errno(err)
}

// Listxattr lists nothing for a file that may not be read, of which ls would complain.
func (n *node) Listxattr(request context.Context, dest []byte) (uint32, syscall.Errno) {
	values, err := n.xattrs(request)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return 0, n.v.errno(err)
	}
	var list []byte
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if isShown(name) {
			list = append(append(list, name...), 0)
		}
	}
	return fill(dest, list)
}

// Setxattr checks its flags beforehand, so they hold only among the programs on one mount.
func (n *node) Setxattr(request context.Context, name string, value []byte, flags uint32) syscall.Errno {
	return n.annotate(request, name, func(ctx context.Context, p string) error {
		if flags != 0 {
			values, err := n.v.c.Xattrs(ctx, p)
			switch _, has := values[name]; {
			case err != nil:
				return err
			case has && flags&unix.XATTR_CREATE != 0:
				return syscall.EEXIST
			case !has && flags&unix.XATTR_REPLACE != 0:
				return syscall.ENODATA
			}
		}
		return n.v.c.SetXattr(ctx, p, name, value)
	})
}

func (n *node) Removexattr(request context.Context, name string) syscall.Errno {
	return n.annotate(request, name, func(ctx context.Context, p string) error { return n.v.c.RemoveXattr(ctx, p, name) })
}

func (n *node) annotate(request context.Context, name string, change func(ctx context.Context, p string) error) syscall.Errno {
	if !isShown(name) {
		return syscall.EOPNOTSUPP
	}
	ctx, done := n.v.heed(request)
	defer done()
	return n.v.errno(stale(n.at("", func(p string) error {
		if err := n.refresh(ctx, p); err != nil { // so as not to change a file that has taken n's name
			return err
		}
		return change(ctx, p)
	})))
}
