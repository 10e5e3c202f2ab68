package client

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"path"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/wire"
)

// onPath calls do with name made clean and absolute, and names both in its error.
func onPath(op, name string, do func(abs string) error) error {
	var err error
	switch {
	case name == "":
		err = fault.Newf(fs.ErrInvalid, "the path is empty")
	case !utf8.ValidString(name):
		err = fault.Newf(fs.ErrInvalid, "the path is not valid UTF-8")
	default:
		err = do(path.Join("/", name))
	}
	return pathError(op, name, err)
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// Stat describes a file or folder.
func (c *Client) Stat(ctx context.Context, name string) (info *FileInfo, err error) {
	err = onPath("stat", name, func(abs string) error {
		resp, err := c.files.Stat(ctx, &wire.PathRequest{Path: abs})
		if err == nil {
			info = &FileInfo{resp}
		}
		return err
	})
	return info, err
}

// ReadDir describes the entries of a folder, sorted by name. No name is "." or "..",
// or has a slash, whatever the server says.
func (c *Client) ReadDir(ctx context.Context, name string) (entries []*FileInfo, err error) {
	err = onPath("list", name, func(abs string) error {
		for req := (&wire.ListRequest{Path: abs}); ; {
			page, err := c.files.List(ctx, req)
			if err != nil {
				return err
			}
			for _, e := range page.Entries {
				if !isName(e.Name) {
					return fault.Newf(fs.ErrInvalid, "the server has listed %.300q, which is not a file's name", e.Name)
				}
				entries, req.After = append(entries, &FileInfo{e}), e.Name
			}
			if !page.More {
				return nil
			}
		}
	})
	return entries, err
}

// isName reports whether s can be joined to a folder's path, and so name something in it.
func isName(s string) bool {
	return s != "" && s != "." && s != ".." && !strings.ContainsAny(s, "/\x00")
}

// Glob returns the paths that match a pattern, sorted. A pattern may use *, ?,
// [a-z], {one,other} and ** for any number of folders. If a path is spelled just
// like the pattern, it alone matches.
func (c *Client) Glob(ctx context.Context, pattern string) (paths []string, err error) {
	err = onPath("glob", pattern, func(abs string) error {
		matches, err := glob.Expand(lister{ctx, c}, abs)
		for _, m := range matches {
			paths = append(paths, m.Path)
		}
		return err
	})
	return paths, err
}

type lister struct {
	ctx context.Context
	c   *Client
}

func (l lister) Stat(name string) (fs.FileInfo, error) { return l.c.Stat(l.ctx, name) }

func (l lister) List(name string) ([]fs.FileInfo, error) {
	entries, err := l.c.ReadDir(l.ctx, name)
	infos := make([]fs.FileInfo, len(entries))
	for i, e := range entries {
		infos[i] = e
	}
	return infos, err
}

// Mkdir makes a folder, whose parent must exist.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return c.mkdir(ctx, name, perm, false)
}

// MkdirAll makes a folder unless it exists, and any missing parents with mode 0755.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	return c.mkdir(ctx, name, perm, true)
}

func (c *Client) mkdir(ctx context.Context, name string, perm fs.FileMode, parents bool) error {
	return onPath("mkdir", name, func(abs string) error {
		_, err := c.files.Mkdir(ctx, &wire.MkdirRequest{Path: abs, Mode: unixMode(perm), Parents: parents})
		return err
	})
}

// Rename moves a file or folder in one step. It fails if to exists.
func (c *Client) Rename(ctx context.Context, from, to string) error {
	return c.rename(ctx, from, to, false)
}

// Replace is Rename, but in the same step removes a file or an empty folder at to.
func (c *Client) Replace(ctx context.Context, from, to string) error {
	return c.rename(ctx, from, to, true)
}

func (c *Client) rename(ctx context.Context, from, to string, overwrite bool) error {
	return onPath("rename", from, func(from string) error {
		return onPath("to", to, func(to string) error {
			_, err := c.files.Rename(ctx, &wire.RenameRequest{From: from, To: to, Overwrite: overwrite})
			return err
		})
	})
}

// Remove removes a file or an empty folder.
func (c *Client) Remove(ctx context.Context, name string) error {
	return c.remove(ctx, name, &wire.RemoveRequest{})
}

// RemoveAll removes name and all under it in one step. It need not exist.
func (c *Client) RemoveAll(ctx context.Context, name string) error {
	if err := c.remove(ctx, name, &wire.RemoveRequest{Recursive: true}); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Trash removes a file, an empty folder or, if recursive, any folder. Unlike
// with Remove, `fallow fs trash restore` can bring it back for a while, provided
// that an admin has turned the trash on.
func (c *Client) Trash(ctx context.Context, name string, recursive bool) error {
	return c.remove(ctx, name, &wire.RemoveRequest{Recursive: recursive, Trash: true})
}

func (c *Client) remove(ctx context.Context, name string, req *wire.RemoveRequest) error {
	return onPath("remove", name, func(abs string) error {
		req.Path = abs
		_, err := c.files.Remove(ctx, req)
		return err
	})
}

// Chmod sets the permission bits and fs.ModeSticky.
func (c *Client) Chmod(ctx context.Context, name string, mode fs.FileMode) error {
	return c.setAttributes(ctx, "chmod", name, &wire.SetAttributesRequest{Mode: new(unixMode(mode))})
}

// Chown sets the owner and the group. It leaves alone one that is empty.
func (c *Client) Chown(ctx context.Context, name, owner, group string) error {
	req := new(wire.SetAttributesRequest)
	if owner != "" {
		req.Owner = &owner
	}
	if group != "" {
		req.Group = &group
	}
	return c.setAttributes(ctx, "chown", name, req)
}

// SetModTime sets the modification time.
func (c *Client) SetModTime(ctx context.Context, name string, t time.Time) error {
	if !time.Unix(0, t.UnixNano()).Equal(t) {
		return pathError("touch", name, fault.Newf(fs.ErrInvalid, "the time must lie in the years 1678 to 2261, not %d", t.Year()))
	}
	return c.setAttributes(ctx, "touch", name, &wire.SetAttributesRequest{Modified: new(t.UnixNano())})
}

// SetReplicas sets how many copies a file should have. They are made or deleted
// in the background.
func (c *Client) SetReplicas(ctx context.Context, name string, n int) error {
	return c.setAttributes(ctx, "setrep", name, &wire.SetAttributesRequest{Replicas: new(replicaCount(n))})
}

// replicaCount keeps a count that is out of range so, for the server to refuse.
func replicaCount(n int) uint32 { return uint32(min(max(n, math.MinInt32), math.MaxInt32)) }

func (c *Client) setAttributes(ctx context.Context, op, name string, req *wire.SetAttributesRequest) error {
	return onPath(op, name, func(abs string) error {
		req.Path = abs
		_, err := c.files.SetAttributes(ctx, req)
		return err
	})
}
