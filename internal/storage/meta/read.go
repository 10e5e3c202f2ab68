package meta

import (
	"context"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

const (
	listPage   = 1000
	locatePage = 64
	trashPage  = 500 // of paths, which may be 4 KiB each
)

func infoOf(e namespace.Entry) *wire.FileInfo {
	return &wire.FileInfo{
		Id: e.Id, Name: e.Name, Dir: e.Dir, Mode: e.Mode, Owner: e.Owner, Group: e.Group,
		Modified: e.Modified, Size: e.Size, Replicas: e.Replicas, BlockSize: e.BlockSize, Coding: codingOf(e),
	}
}

// codingOf tells a folder that asks for replicas from one that says nothing.
func codingOf(e namespace.Entry) *wire.Coding {
	if e.Coding != nil && !e.Coding.Scheme().Coded() {
		return new(wire.Coding)
	}
	return wire.NewCoding(e.Coding.Scheme())
}

// Stat implements wire.FilesServer.
func (m *Manager) Stat(ctx context.Context, req *wire.PathRequest) (info *wire.FileInfo, err error) {
	err = m.journal.View(func(v *journal.View) error {
		e, err := namespace.Lookup(v, auth.Caller(ctx), req.Path)
		if err == nil {
			info = infoOf(e)
		}
		return err
	})
	return info, err
}

// List implements wire.FilesServer.
func (m *Manager) List(ctx context.Context, req *wire.ListRequest) (*wire.ListResponse, error) {
	resp := new(wire.ListResponse)
	return resp, m.journal.View(func(v *journal.View) error {
		dir, err := namespace.OpenFolder(v, auth.Caller(ctx), req.Path)
		if err != nil {
			return err
		}
		for e := range namespace.Children(v, dir.Id, req.After) {
			if resp.More = len(resp.Entries) == listPage; resp.More {
				break
			}
			resp.Entries = append(resp.Entries, infoOf(e))
		}
		return nil
	})
}

// Summarize implements wire.FilesServer.
func (m *Manager) Summarize(ctx context.Context, req *wire.PathRequest) (*wire.Summary, error) {
	sum := new(wire.Summary)
	return sum, m.journal.View(func(v *journal.View) error {
		return namespace.Walk(v, auth.Caller(ctx), req.Path, func(_ string, e namespace.Entry) error {
			if e.Dir {
				sum.Folders++
			} else {
				sum.Files++
				sum.Bytes += e.Size
				sum.Stored += namespace.Space(e.Inode)
			}
			return ctx.Err()
		})
	})
}

// Locate implements wire.FilesServer. For a folder it returns no blocks.
func (m *Manager) Locate(ctx context.Context, req *wire.LocateRequest) (*wire.LocateResponse, error) {
	resp, cluster := new(wire.LocateResponse), m.cluster()
	return resp, m.journal.View(func(v *journal.View) (err error) {
		path := req.Path
		if req.File != 0 {
			if _, path, err = namespace.Find(v, req.File); err != nil {
				return err
			}
		}
		audit.Touch(ctx, path)
		file, err := namespace.Open(v, auth.Caller(ctx), path, namespace.Read)
		if err != nil {
			return err
		}
		resp.Info = infoOf(file)
		if req.Offset < 0 || req.Offset >= file.Size {
			return nil
		}
		var start int64
		if req.Offset > 0 {
			first, _ := blockmap.At(v, file.Id, req.Offset)
			start = first.Offset
		}
		for e := range blockmap.From(v, file.Id, start) {
			if e.Length == 0 || len(resp.Blocks) == locatePage {
				break
			}
			resp.Blocks = append(resp.Blocks, &wire.Block{
				Id: e.ID, Offset: e.Offset, Start: e.Start, Length: e.Size(), Coding: wire.NewCoding(e.Scheme()),
				Copies: cluster.Copies(e.ID, blockmap.Parts(v, e.ID, e.Block)...),
			})
		}
		return nil
	})
}
