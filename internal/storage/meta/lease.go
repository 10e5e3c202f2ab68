package meta

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// A lease ends after leaseTicks ticks without a renewal. Counting ticks rather
// than time means that a server that was frozen blames no writer for it.
const (
	leaseTick  = 5 * time.Second
	leaseTicks = 6
)

// maxOpen bounds the leases of a user and the user's jobs.
const maxOpen = 100_000

// Create implements wire.FilesServer.
func (m *Manager) Create(ctx context.Context, req *wire.CreateRequest) (*wire.Opened, error) {
	who, cluster := auth.Caller(ctx), m.cluster()
	if !namespace.MayCreate(who, req.Path) {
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
		lease := &record.Lease{Destination: req.Path, Overwrite: req.Overwrite}
		file, err := namespace.Create(tx, who, req.Path, inode, policyOf(lease))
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
			return beginFeeding(tx, who, m.cluster(), req.Path)
		}
		file, err := openToWrite(tx.View, who, req.Path)
		if err != nil {
			return nil, err
		}
		if err := cmp.Or(checkNoWriter(tx.View, file.Id), checkNoFeeders(tx.View, file.Id)); err != nil {
			return nil, err
		}
		return grantLease(tx, who, file, new(record.Lease))
	})
}

// checkNoWriter reports the writer that has a file to itself, if there is one.
func checkNoWriter(v *journal.View, file uint64) error {
	if held := new(record.Lease); v.Get(record.Leases.Num(file), held) {
		return fault.Newf(fault.ErrLeased, "a writer of %s's has the file open; if that one has died, the file is free within %v",
			held.User, (leaseTicks+1)*leaseTick)
	}
	return nil
}

func grantLease(tx *journal.Tx, who auth.Identity, file namespace.Entry, lease *record.Lease) (*wire.Opened, error) {
	if open := tx.Number(openFiles(who.Name)); open >= maxOpen {
		return nil, fault.Newf(fault.ErrBusy, "%s has %d files open for writing, which is the limit; close some", who.Name, open)
	}
	// Not even an old copy of the state gives out a generation stamp twice.
	lease.Id, lease.User, lease.Federated = blockmap.NextGen(tx), who.Name, who.Federated
	putLease(tx, file.Id, lease)
	return &wire.Opened{Lease: &wire.Lease{File: file.Id, Id: lease.Id}, Size: file.Size, BlockSize: file.BlockSize, Coding: codingOf(file), Original: lease.Recodes}, nil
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
	if !v.Get(record.Leases.Num(l.GetFile()), lease) || lease.Id != l.GetId() || lease.User != who.Name {
		return namespace.Entry{}, nil, fault.Newf(fs.ErrNotExist,
			"the file is no longer open: it was removed, or its writer was out of touch for %v", leaseTicks*leaseTick)
	}
	file, p, err := namespace.Find(v, l.File)
	if who.Federated = lease.Federated; err == nil {
		if p = cmp.Or(p, subject(v, lease)); p != "" {
			err = m.mayChange(v, who, p)
		}
	}
	return file, lease, err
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

// Renew implements wire.FilesServer.
func (m *Manager) Renew(ctx context.Context, req *wire.RenewRequest) (*wire.RenewResponse, error) {
	who, resp := auth.Caller(ctx), new(wire.RenewResponse)
	for _, l := range req.Leases {
		m.leases.renew(leaseRef{l.File, l.Id, who.Name})
	}
	if !who.Federated {
		return resp, nil
	}
	return resp, m.journal.View(func(v *journal.View) error {
		for _, l := range req.Leases {
			if _, _, err := m.leased(v, who, l); err != nil && !errors.Is(err, fault.ErrMoving) {
				resp.Unknown = append(resp.Unknown, l)
			}
		}
		return nil
	})
}

func (m *Manager) expireLeases(ctx context.Context) error {
	var held []leaseRef
	err := m.journal.View(func(v *journal.View) error {
		for key, l := range journal.Scan[record.Lease](v, record.Leases) {
			held = append(held, leaseRef{key.NumAfter(record.Leases), l.Id, l.User})
		}
		return nil
	})
	if err != nil {
		return err
	}
	expired := m.leases.tick(held)
	if len(expired) == 0 {
		return nil
	}
	return m.journal.Update(ctx, func(tx *journal.Tx) error {
		for _, ref := range expired[:min(len(expired), 10*reapBudget)] {
			if l := new(record.Lease); tx.Get(record.Leases.Num(ref.file), l) && l.Id == ref.id {
				m.endLease(tx, ref.file)
			}
		}
		return nil
	})
}

type leaseRef struct {
	file, id uint64
	user     string
}

// leaseTimers counts ticks since each lease's renewal. It is not journaled: a
// new leader gives every writer its full time.
type leaseTimers struct {
	mu   sync.Mutex
	idle map[leaseRef]int
}

func (t *leaseTimers) renew(ref leaseRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.idle, ref)
}

func (t *leaseTimers) tick(held []leaseRef) (expired []leaseRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	idle := make(map[leaseRef]int, len(held))
	for _, ref := range held {
		if idle[ref] = t.idle[ref] + 1; idle[ref] > leaseTicks {
			expired = append(expired, ref)
		}
	}
	t.idle = idle
	return expired
}
