package meta

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxOpen bounds the leases of a user and the user's jobs.
	maxOpen   = 100_000
	maxHolder = 512 // bytes
)

// Create implements wire.FilesServer.
func (m *Manager) Create(ctx context.Context, req *wire.CreateRequest) (*wire.Opened, error) {
	who, cluster := auth.Caller(ctx), m.cluster()
	if file := numbered(who, req.Path); file != 0 && req.Recode {
		return m.beginConversion(ctx, file)
	} else if !namespace.MayCreate(who, req.Path) {
		return nil, namespace.ErrSystem
	}
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Opened, error) {
		if err := m.mayChange(tx.View, who, req.Path); err != nil {
			return nil, err
		}
		inode, err := newInode(tx.View, cluster, req)
		if err != nil {
			return nil, err
		}
		if req.Recode {
			return beginRecoding(tx, who, req.Path, inode)
		}
		lease := &record.Lease{Destination: req.Path, Overwrite: req.Overwrite, Holder: req.Holder, Plain: req.Plain}
		policy := policyOf(lease)
		policy.Parents = policy.Parents && !req.NoParents
		file, err := namespace.Create(tx, who, req.Path, inode, policy)
		if err == nil && req.Plain {
			lease.Destination, lease.Overwrite = "", false
			err = namespace.Publish(tx, who, file, req.Path, policy)
		}
		if err != nil {
			return nil, err
		}
		return grantLease(tx, who, file, lease)
	})
}

// policyOf makes no folders in the system's own, so that an attempt that has
// outlived its job leaves nothing behind.
func policyOf(l *record.Lease) namespace.Policy {
	return namespace.Policy{Parents: !namespace.IsSystem(l.Destination), Replace: l.Overwrite}
}

// Append implements wire.FilesServer.
func (m *Manager) Append(ctx context.Context, req *wire.AppendRequest) (*wire.Opened, error) {
	if namespace.IsSystem(req.Path) {
		return nil, namespace.ErrSystem
	}
	who := auth.Caller(ctx)
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Opened, error) {
		if err := m.mayChange(tx.View, who, req.Path); err != nil {
			return nil, err
		}
		if req.Shared {
			return m.beginFeeding(tx, who, m.cluster(), req.Path)
		}
		file, err := openToWrite(tx.View, who, req.Path)
		if err != nil {
			return nil, err
		}
		if err := m.claim(tx, file.Id); err != nil {
			return nil, err
		}
		return grantLease(tx, who, file, &record.Lease{Holder: req.Holder, Plain: req.Plain})
	})
}

// claim reports why a file is not free for a writer of its own, if so.
func (m *Manager) claim(tx *journal.Tx, file uint64) error {
	m.oust(tx, file)
	return cmp.Or(checkNoWriter(tx.View, file), checkNoFeeders(tx.View, file))
}

// oust ends the file's lease if its holder is past the soft limit.
func (m *Manager) oust(tx *journal.Tx, file uint64) {
	if held := new(record.Lease); tx.Get(record.Leases.Num(file), held) && m.leases.yields(refOf(file, held)) {
		m.endLease(tx, file)
	}
}

// checkNoWriter reports the writer that has a file to itself, if there is one.
func checkNoWriter(v *journal.View, file uint64) error {
	if held := new(record.Lease); v.Get(record.Leases.Num(file), held) {
		return fault.Newf(fault.ErrLeased, "a writer of %s's has the file open; if that one has died, the file is free within %v",
			held.User, softLimit(held.Holder)+leaseTick)
	}
	return nil
}

func grantLease(tx *journal.Tx, who auth.Identity, file namespace.Entry, lease *record.Lease) (*wire.Opened, error) {
	if open := tx.Number(openFiles(who.Name)); open >= maxOpen {
		return nil, fault.Newf(fault.ErrBusy, "%s has %d files open for writing, which is the limit; close some", who.Name, open)
	}
	if len(lease.Holder) > maxHolder {
		return nil, fault.Newf(fs.ErrInvalid, "the writer's name has %d bytes, over the limit of %d", len(lease.Holder), maxHolder)
	}
	// Not even an old copy of the state gives out a generation stamp twice.
	lease.Id, lease.User, lease.Federated = blockmap.NextGen(tx), who.Name, who.Federated
	if lease.Holder != "" {
		lease.Grant = lease.Id
	}
	putLease(tx, file.Id, lease)
	return openedOf(file, lease), nil
}

func openedOf(file namespace.Entry, lease *record.Lease) *wire.Opened {
	o := &wire.Opened{Lease: &wire.Lease{File: file.Id, Id: lease.Id, Holder: lease.Holder, Grant: lease.Grant}, Size: file.Size, BlockSize: file.BlockSize, Original: lease.Recodes}
	if !lease.Plain {
		o.Coding = codingOf(file)
	}
	if lease.Holder != "" {
		o.Info = infoOf(file)
	}
	return o
}

func putLease(tx *journal.Tx, file uint64, lease *record.Lease) {
	tx.Put(openFiles(lease.User), &record.Number{Value: tx.Number(openFiles(lease.User)) + 1})
	tx.Put(record.Leases.Num(file), lease)
}

// dropLease forgets the file's lease, if it has one.
func dropLease(tx *journal.Tx, file uint64) {
	if l := new(record.Lease); tx.Get(record.Leases.Num(file), l) {
		tx.Delete(record.Leases.Num(file))
		tx.Put(openFiles(l.User), &record.Number{Value: max(tx.Number(openFiles(l.User)), 1) - 1})
	}
}

func openFiles(user string) record.Key { return record.Counters.Str("open files").Str(user) }

// leased returns the file that who has open under the given lease. If that is frozen, the
// error is fault.ErrMoving.
func (m *Manager) leased(v *journal.View, who auth.Identity, l *wire.Lease) (namespace.Entry, *record.Lease, error) {
	lease := new(record.Lease)
	if !v.Get(record.Leases.Num(l.GetFile()), lease) || !names(l, lease) || lease.User != who.Name {
		return namespace.Entry{}, nil, fault.Newf(fs.ErrNotExist,
			"the file is no longer open: it was removed or taken from its writer, or that was out of touch for %v", softLimit(l.GetHolder()))
	}
	file, p, err := namespace.Find(v, l.File)
	if who.Federated = lease.Federated; err == nil {
		if p = cmp.Or(p, subject(v, lease)); p != "" {
			err = m.mayChange(v, who, p)
		}
	}
	if err == nil && file.Size < l.Written {
		err = fault.Newf(fault.ErrStale, "only %d of the %d bytes that were written have been stored, since a node has failed; write the file again", file.Size, l.Written)
	}
	return file, lease, err
}

// names reports whether l stands for the lease: by its id, its holder or both.
func names(l *wire.Lease, lease *record.Lease) bool {
	if l.GetHolder() == "" {
		return l.GetId() == lease.Id
	}
	return l.Holder == lease.Holder && (l.Id == 0 || l.Id == lease.Id) && (l.Grant == 0 || l.Grant == lease.Grant)
}

// Abort implements wire.FilesServer.
func (m *Manager) Abort(ctx context.Context, l *wire.Lease) (*wire.Empty, error) {
	return &wire.Empty{}, m.journal.Update(ctx, func(tx *journal.Tx) error {
		_, _, err := m.leased(tx.View, auth.Caller(ctx), l)
		if err == nil {
			m.endLease(tx, l.File)
		} else if errors.Is(err, fs.ErrNotExist) && !auth.Caller(ctx).Federated { // a router would look elsewhere
			return nil
		}
		return err
	})
}

// endLease closes a file at its committed length. No node need be asked: every
// byte that a writer was told is durable has been committed.
func (m *Manager) endLease(tx *journal.Tx, id uint64) {
	if l := new(record.Lease); tx.Get(record.Leases.Num(id), l) && l.Destination != "" {
		namespace.Unclaim(tx, id, l.Destination)
	} else if l.Feeds != 0 {
		m.endFeeding(tx, id, l)
	} else if l.Plain {
		oweConversion(tx, namespace.FindAnywhere(tx.View, id).Inode)
	}
	dropLease(tx, id)
	file, path, err := namespace.Find(tx.View, id)
	switch {
	case err != nil: // removed, but it may come back from the trash
		if file = namespace.FindAnywhere(tx.View, id); file.Exists() {
			m.dropPending(tx, file)
		}
	case path == "":
		namespace.Discard(tx, file)
	default:
		m.dropPending(tx, file)
	}
}
