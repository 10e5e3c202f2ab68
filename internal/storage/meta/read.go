package meta

import (
	"cmp"
	"context"
	"io/fs"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/mount"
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
		Modified: e.Modified, Accessed: e.Accessed, Size: e.Size, Replicas: e.Replicas, Coding: codingOf(e),
		BlockSize: e.BlockSize, AskedBlockSize: e.AskedBlockSize,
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
	err = m.view(ctx, req.Path, func(v *journal.View) error {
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
		// Its load is that of the folder, not of the one above.
		if err := m.counted(v, req.Path+"/", m.mounts.Read(v, auth.Caller(ctx), req.Path)); err != nil {
			return err
		}
		dir, err := namespace.OpenFolder(v, auth.Caller(ctx), req.Path)
		if err != nil {
			return err
		}
		hides := m.hider(v, auth.Caller(ctx), req.Path)
		for e := range namespace.Children(v, dir.Id, req.After) {
			if hides(e.Name) {
				continue
			}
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
	return sum, m.view(ctx, req.Path, func(v *journal.View) error {
		return m.walk(v, auth.Caller(ctx), req.Path, func(_ string, e namespace.Entry) error {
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

// open returns the file that a request names, and its path.
func (m *Manager) open(v *journal.View, who auth.Identity, req *wire.LocateRequest) (file namespace.Entry, path string, err error) {
	path = req.Path
	if id := cmp.Or(req.File, numbered(who, path)); id != 0 {
		// Only the job of a move reads a file that has no name.
		if file, path, err = namespace.Find(v, id); err != nil || path == "" && who.Admin && who.Role == auth.Job {
			return file, path, err
		} else if mount.Within(path, namespace.Moves) {
			return file, path, fault.Newf(fs.ErrNotExist, "the file has yet to arrive")
		}
		who.Federated = false // it may have been opened through a mount of the subcluster's root
	}
	if err := m.mayRead(v, who, path); err != nil {
		return file, path, err
	}
	file, err = namespace.Open(v, who, path, namespace.Read)
	return file, path, err
}

// Locate implements wire.FilesServer. For a folder it returns no blocks.
func (m *Manager) Locate(ctx context.Context, req *wire.LocateRequest) (*wire.LocateResponse, error) {
	resp, cluster := new(wire.LocateResponse), m.cluster()
	return resp, m.journal.View(func(v *journal.View) error {
		file, path, err := m.open(v, auth.Caller(ctx), req)
		if audit.Touch(ctx, path); err != nil {
			return err
		}
		resp.Info, resp.Open = infoOf(file), v.Has(record.Leases.Num(file.Id))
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
				Id: e.ID, Offset: e.Offset, Start: e.Start, Length: e.Size(), Size: e.Block.Size(), Coding: wire.NewCoding(e.Scheme()),
				Copies: cluster.Copies(e.ID, blockmap.Parts(v, e.ID, e.Block)...),
			})
		}
		return nil
	})
}
