package border

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Rehearse implements wire.SubclusterServer. Once the operation is frozen, the answer stays true.
func (b *Border) Rehearse(ctx context.Context, req *wire.Rehearsal) (*wire.Rehearsal, error) {
	op := req.Operation
	if len(op.GetPaths()) == 0 {
		return nil, fault.Newf(fs.ErrInvalid, "the operation has no path")
	}
	var err error
	if op.Frozen == 0 {
		err = b.Session.Sync(ctx)
	} else {
		_, err = b.Session.Reach(ctx, op.Frozen)
	}
	if err != nil {
		return nil, err
	}
	audit.Touch(ctx, op.Paths...)
	audit.Note(ctx, "operation", strings.ToLower(op.Kind.String()))
	if req.Ways == nil {
		req.Ways = map[string]*record.Inode{}
	}
	return req, b.Journal.View(func(v *journal.View) error {
		r := &rehearsal{Rehearsal: req, v: v, t: b.Mounts.At(v), self: b.Mounts.Self(), who: auth.Caller(ctx)}
		p := op.Paths[0]
		switch op.Kind {
		case record.Operation_RENAME:
			return r.rename(p, op.Paths[len(op.Paths)-1])
		case record.Operation_RESTORE:
			return r.restore(p)
		case record.Operation_REMOVE:
			return r.remove(p)
		}
		if !r.who.Admin {
			return fault.Newf(fs.ErrPermission, "permission denied: only an admin may change mounts")
		}
		switch op.Kind {
		case record.Operation_MOVE:
			return r.move(p)
		case record.Operation_MOUNT:
			return r.mount(op.Mount)
		case record.Operation_UNMOUNT:
			return r.unmount(p)
		}
		return fault.Newf(fs.ErrInvalid, "the operation is of a kind that this release does not know")
	})
}

type rehearsal struct {
	*wire.Rehearsal
	v    *journal.View
	t    *mount.Table
	self string
	who  auth.Identity
}

func (r *rehearsal) holds(p string) bool { return r.t.Holds(r.self, p) }

// noteWay adds the attributes of those folders on the way to p, and of p, for which the
// subcluster's word counts. Those that are missing will be made as mkdir would.
func (r *rehearsal) noteWay(p string) {
	var above namespace.Entry
	for _, p := range mount.Way(p) {
		e := find(r.v, p)
		if !e.Exists() {
			e.Inode = &record.Inode{Dir: true, Mode: 0o755, Owner: r.who.Name, Group: above.GetGroup()}
		}
		if above = e; r.t.Home(p) == r.self && r.Ways[p] == nil {
			r.Ways[p] = wayOf(e)
		}
	}
}

// data returns something at or under p that is neither a mount point nor on the way to
// one, or "". It may be a file that is being written, or p itself if that is a file.
func (r *rehearsal) data(p string) (found string, err error) {
	errFound := errors.New("found")
	err = namespace.Walk(r.v, auth.Admin, p, func(at string, e namespace.Entry) error {
		switch {
		case at != p && r.t.At(at) != nil:
			return fs.SkipDir
		case !e.Dir || at != p && len(r.t.Beneath(at)) == 0:
			found = at
			return errFound
		}
		return nil
	})
	if errors.Is(err, errFound) {
		return found, nil
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("in the subcluster %s, %w", r.self, err)
	}
	for _, file := range meta.UnnamedIn(r.v, p) {
		if r.t.Encloses(p, file.Subject) {
			return file.Subject + ", which is being written,", nil
		}
	}
	return "", nil
}

// checkVacant fails if the subcluster has data of its own where p's is to come.
func (r *rehearsal) checkVacant(p string) error {
	found, err := r.data(p)
	if found != "" {
		return fault.Newf(fs.ErrExist, "the subcluster %s has %s outside the federation, which would be lost; move that aside through a mount of its root", r.self, found)
	}
	return err
}

func (r *rehearsal) move(p string) error {
	if r.Operation.Source != r.self {
		return r.checkVacant(p)
	}
	if _, err := namespace.Lookup(r.v, auth.Admin, p); err != nil {
		return fmt.Errorf("%s: %w", p, err)
	}
	r.noteWay(p)
	return nil
}

func (r *rehearsal) mount(m *record.Mount) error {
	p, alone := m.Path, slices.Equal(m.Subclusters, []string{r.self})
	found, err := r.data(p)
	switch {
	case err != nil:
		return err
	case found == "" || alone && r.holds(p):
	case r.holds(p):
		return fault.Newf(fs.ErrExist, "a mount at %s would hide %s in the subcluster %s; to take the data along, use `fallow mounts move`", p, found, r.self)
	case !alone || !find(r.v, p).GetDir():
		return r.checkVacant(p)
	default: // the folder that it has there joins the federation as it is
		r.Ways[p] = wayOf(find(r.v, p))
	}
	r.noteWay(p)
	return nil
}

func (r *rehearsal) unmount(p string) error {
	if !r.holds(p) || r.Operation.Force || slices.Equal(r.t.Homes(p), []string{r.t.Host(p)}) {
		return nil
	}
	found, err := r.data(p)
	if found != "" {
		return fault.Newf(fault.ErrNotEmpty, "without the mount, %s in the subcluster %s would be out of sight; move it to %s first, or leave it there with --force", found, r.self, r.t.Host(p))
	}
	return err
}

func (r *rehearsal) remove(top string) error {
	if r.t.Host(top) == r.self {
		if err := namespace.CheckUnlink(r.v, r.who, top); err != nil {
			return err
		}
	}
	for _, part := range r.t.Parts(mount.Place{Path: top}) {
		if part.Subcluster != r.self {
			continue
		}
		e, err := namespace.Lookup(r.v, r.who, part.Path)
		if err == nil && e.Dir && !r.Operation.Force && !isEmpty(r.v, e) {
			err = fault.ErrNotEmpty
		} else if err == nil {
			err = namespace.CheckRemove(r.v, r.who, part.Path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *rehearsal) rename(from, to string) error {
	var source namespace.Entry
	if r.holds(from) || r.t.Host(from) == r.self {
		if err := namespace.CheckUnlink(r.v, r.who, from); err != nil {
			return err
		}
	}
	if carries(r.t, r.self, from) {
		source = find(r.v, from)
	}
	return r.put(source, r.holds(from), to, namespace.Policy{Replace: r.Operation.Force})
}

func (r *rehearsal) restore(to string) (err error) {
	var source namespace.Entry
	if r.Operation.Source == r.self {
		if source, err = namespace.InTrash(r.v, r.who, r.Operation.Trashed); err != nil {
			return err
		}
	}
	return r.put(source, source.Exists(), to, namespace.Policy{Parents: true})
}

// put checks that something may get the name to. source is what the subcluster has of
// it, if anything. The party that has the thing itself is the first to rehearse.
func (r *rehearsal) put(source namespace.Entry, itself bool, to string, policy namespace.Policy) error {
	if itself {
		r.Ways[to] = wayOf(source)
		r.Names, r.Space = namespace.Measure(r.v, source)
	}
	if source.Exists() {
		if err := namespace.CheckDepth(r.v, source, to); err != nil {
			return err
		}
	}
	r.noteWay(path.Dir(to))
	if r.holds(to) {
		return namespace.CheckPut(r.v, r.who, to, r.Ways[to].GetDir(), policy, r.Names, r.Space, source.Parent)
	} else if source.Exists() {
		return r.checkVacant(to)
	}
	return nil
}
