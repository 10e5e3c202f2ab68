package border

import (
	"context"
	"fmt"
	"io/fs"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// These keep a page of the longest names and attributes well within a message.
const (
	itemsPage = 1000
	pageBytes = 4 << 20
)

// A pager sends items a page at a time.
type pager struct {
	stream grpc.ServerStreamingServer[wire.Items]
	page   []*wire.Item
	bytes  int
}

func (p *pager) add(item *wire.Item) error {
	if p.page, p.bytes = append(p.page, item), p.bytes+proto.Size(item); len(p.page) < itemsPage && p.bytes < pageBytes {
		return nil
	}
	return p.flush()
}

func (p *pager) flush() error {
	page := p.page
	p.page, p.bytes = nil, 0
	return p.stream.Send(&wire.Items{Items: page})
}

// viewMove calls fn with a move that has yet to be switched.
func (b *Border) viewMove(ctx context.Context, ref *wire.MoveRef, fn func(*journal.View, *record.Operation) error) error {
	if _, err := b.Session.Reach(ctx, ref.GetVersion()); err != nil {
		return err
	}
	return b.Journal.View(func(v *journal.View) error {
		if op := b.Mounts.At(v).Operation(ref.GetId()); staging(op) {
			return fn(v, op)
		}
		return federation.ErrTaken
	})
}

// Export implements wire.SubclusterServer. It lists one snapshot, and the open files that
// have no name last.
func (b *Border) Export(ref *wire.MoveRef, stream wire.Subcluster_ExportServer) error {
	return b.viewMove(stream.Context(), ref, func(v *journal.View, op *record.Operation) error {
		t, top, out := b.Mounts.At(v), op.Paths[0], &pager{stream: stream}
		err := namespace.Walk(v, auth.Admin, top, func(p string, e namespace.Entry) error {
			item := &wire.Item{Parent: e.Parent, Name: e.Name, Inode: e.Inode, Xattrs: e.Xattrs(v)}
			if p == top {
				item.Parent, item.Name = 0, treeName
			} else if t.At(p) != nil {
				return fs.SkipDir
			}
			if lease := new(record.Lease); e.Dir {
				item.Quota = namespace.Limits(v, e.Id)
			} else if v.Get(record.Leases.Num(e.Id), lease) {
				item.Lease = lease
			}
			return out.add(item)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", top, err)
		}
		for _, file := range meta.UnnamedIn(v, top) {
			if err == nil && t.Encloses(top, file.Subject) {
				err = out.add(&wire.Item{Name: file.Name, Inode: file.Inode, Lease: file.Lease})
			}
		}
		if err != nil {
			return err
		}
		return out.flush()
	})
}
