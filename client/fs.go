package client

import (
	"context"
	"io"
	"io/fs"
)

// FS returns the cluster's files as an fs.FS, whose names have no leading
// slash. It also implements fs.StatFS and fs.ReadDirFS, and its files are *File.
func (c *Client) FS(ctx context.Context) fs.FS { return fileSystem{ctx, c} }

type fileSystem struct {
	ctx context.Context
	c   *Client
}

func (s fileSystem) Open(name string) (fs.File, error) {
	if !fs.ValidPath(name) {
		return nil, pathError("open", name, fs.ErrInvalid)
	}
	f, err := s.c.open(s.ctx, name)
	if err != nil {
		return nil, err
	}
	if f.info.IsDir() {
		return &folder{fs: s, name: name, info: f.info}, nil
	}
	return f, nil
}

func (s fileSystem) Stat(name string) (fs.FileInfo, error) {
	if !fs.ValidPath(name) {
		return nil, pathError("stat", name, fs.ErrInvalid)
	}
	info, err := s.c.Stat(s.ctx, name)
	if err != nil {
		return nil, err
	}
	return info, nil
}

func (s fileSystem) ReadDir(name string) ([]fs.DirEntry, error) {
	if !fs.ValidPath(name) {
		return nil, pathError("list", name, fs.ErrInvalid)
	}
	infos, err := s.c.ReadDir(s.ctx, name)
	entries := make([]fs.DirEntry, len(infos))
	for i, info := range infos {
		entries[i] = fs.FileInfoToDirEntry(info)
	}
	return entries, err
}

// A folder implements fs.ReadDirFile.
type folder struct {
	fs     fileSystem
	name   string
	info   *FileInfo
	unread []fs.DirEntry // nil until listed
}

func (d *folder) Stat() (fs.FileInfo, error) { return d.info, nil }
func (d *folder) Read([]byte) (int, error)   { return 0, pathError("read", d.name, ErrIsDir) }
func (d *folder) Close() error               { return nil }

func (d *folder) ReadDir(n int) ([]fs.DirEntry, error) {
	if d.unread == nil {
		entries, err := d.fs.ReadDir(d.name)
		if err != nil {
			return nil, err
		}
		d.unread = entries
	}
	if n > 0 && len(d.unread) == 0 {
		return nil, io.EOF
	}
	if n <= 0 || n > len(d.unread) {
		n = len(d.unread)
	}
	entries := d.unread[:n:n]
	d.unread = d.unread[n:]
	return entries, nil
}
