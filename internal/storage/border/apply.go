package border

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Apply brings the namespace in line with a table, in one transaction. It may have missed
// versions, but no operation of its own leaves the log before it has applied that.
func (b *Border) Apply(ctx context.Context, next *mount.Table) error {
	return b.Journal.Update(ctx, func(tx *journal.Tx) error {
		a := &application{Border: b, tx: tx, self: b.Mounts.Self(), old: b.Mounts.At(tx.View), next: next}
		if a.old.Version >= next.Version {
			return nil
		}
		own, err := next.Subcluster(a.self)
		if err != nil {
			return fmt.Errorf("this subcluster has been removed from the federation: %w", err)
		}
		if a.old.Version == 0 && own.Number != 0 {
			renumber(tx, own.Number)
		}
		b.Mounts.Save(tx, next)
		for _, op := range next.Operations {
			if err := a.operate(ctx, op); err != nil {
				return fmt.Errorf("%s of %s: %w", strings.ToLower(op.Kind.String()), op.Paths[0], err)
			}
		}
		if next.Layout > a.old.Version || len(a.touched) > 0 {
			a.furnish()
		}
		a.dropPortions()
		return a.keepStaging()
	})
}

// renumber has a new subcluster give out numbers that no other does.
func renumber(tx *journal.Tx, number uint32) {
	namespace.Renumber(tx, number)
	for _, counter := range []string{"job", "schedule"} {
		tx.Put(record.Counters.Str(counter), &record.Number{Value: uint64(number) << record.SerialBits})
	}
}

// An application is the making of one table true.
type application struct {
	*Border
	tx        *journal.Tx
	self      string
	old, next *mount.Table
	touched   []string // the paths of the operations that it has done
}

// find returns the zero Entry if there is nothing at p.
func find(v *journal.View, p string) namespace.Entry {
	e, err := namespace.Lookup(v, auth.Admin, p)
	if err != nil {
		return namespace.Entry{}
	}
	return e
}

func (a *application) discard(p string) {
	if e := find(a.tx.View, p); e.Exists() {
		namespace.Discard(a.tx, e)
	}
}

// operate does what op has become due for since the old table.
func (a *application) operate(ctx context.Context, op *record.Operation) error {
	due := op.Switched
	if op.Kind == record.Operation_MOVE && op.Source == a.self {
		due = op.Deleting
	}
	if due <= a.old.Version || !slices.Contains(op.Parties, a.self) {
		return nil
	} else if op.Kind == record.Operation_PUBLISH {
		a.Publish(a.tx, op)
		return nil
	}
	if a.touched = append(a.touched, op.Paths...); op.Call != "" {
		a.Journal.Remember(journal.WithCall(ctx, op.User, op.Call), a.tx, &wire.Empty{})
	}
	switch p := op.Paths[0]; op.Kind {
	case record.Operation_MOVE:
		if op.Source == a.self {
			return a.depart(p)
		}
		return a.arrive(op)
	case record.Operation_RENAME:
		return a.rename(p, op.Paths[1])
	case record.Operation_RESTORE:
		return a.restore(op)
	case record.Operation_REMOVE:
		return a.remove(op)
	case record.Operation_UNMOUNT:
		if a.old.Host(p) == a.self {
			a.prune(p)
		}
	case record.Operation_MOUNT:
	default:
		return errors.New("it is of a kind that this release does not know")
	}
	return nil
}

// replace puts tree at p, or nothing if that is the zero Entry. The mounts beneath p that the
// subcluster holds stay as they are.
func (a *application) replace(p string, tree namespace.Entry) (err error) {
	kept := map[string]namespace.Entry{}
	for _, m := range a.old.Beneath(p) {
		inKept := slices.ContainsFunc(mount.Way(m.Path), func(above string) bool { return kept[above].Exists() })
		if e := find(a.tx.View, m.Path); e.Exists() && a.old.Holds(a.self, m.Path) && !inKept {
			kept[m.Path] = e
		}
	}
	if a.discard(p); tree.Exists() {
		err = namespace.Place(a.tx, tree, p)
	}
	for p, e := range kept {
		err = errors.Join(err, namespace.Place(a.tx, e, p))
	}
	return err
}

func (a *application) depart(p string) error {
	for _, file := range meta.UnnamedIn(a.tx.View, p) {
		if !a.next.Holds(a.self, file.Subject) {
			a.Files.EndLease(a.tx, file.Id)
		}
	}
	a.tx.OnCommit(func() { a.Files.ForgetLoad(p) })
	return a.replace(p, namespace.Entry{})
}

func (a *application) arrive(op *record.Operation) error {
	tree := find(a.tx.View, assemblyOf(op)+"/"+treeName)
	if !tree.Exists() {
		return errors.New("its copy is not here; was this subcluster restored from a backup? See `fallow subclusters rm --force`")
	}
	leases := record.Arrivals.Num(op.Id).Num(op.Frozen)
	for key, lease := range journal.Scan[record.Lease](a.tx.View, leases) {
		file := namespace.FindAnywhere(a.tx.View, key.NumAfter(leases))
		if meta.AdoptLease(a.tx, file.Id, lease); file.Parent == tree.Parent && file.Id != tree.Id {
			namespace.Unname(a.tx, file)
		}
	}
	return a.replace(op.Paths[0], tree)
}

// carries reports whether a subcluster holds p or anything under it.
func carries(t *mount.Table, subcluster, p string) bool {
	return t.Holds(subcluster, p) || slices.ContainsFunc(t.Beneath(p), func(m *record.Mount) bool { return t.Holds(subcluster, m.Path) })
}

// rename leaves every file in its subcluster, under its new path.
func (a *application) rename(from, to string) error {
	a.vacate(to)
	if a.old.Host(from) == a.self {
		namespace.Touch(a.tx, path.Dir(from))
	}
	if e := find(a.tx.View, from); e.Exists() && carries(a.old, a.self, from) {
		return namespace.Place(a.tx, e, to)
	} else if a.old.Host(from) == a.self {
		a.discard(from)
	}
	return nil
}

// vacate makes way for something that is to have the name p.
func (a *application) vacate(p string) {
	if a.old.Host(p) == a.self {
		namespace.Touch(a.tx, path.Dir(p))
	}
	if a.old.Host(p) == a.self || a.old.Holds(a.self, p) {
		a.discard(p)
	}
}

func (a *application) restore(op *record.Operation) error {
	if a.vacate(op.Paths[0]); op.Source != a.self {
		return nil
	}
	e, err := namespace.InTrash(a.tx.View, auth.Admin, op.Trashed)
	if err != nil {
		return nil //nolint:nilerr // its time was up since the rehearsal
	}
	a.tx.Delete(record.Trash.Num(op.Trashed))
	return namespace.Place(a.tx, e, op.Paths[0])
}

// remove takes each mount by itself, the deepest first, so that no stand-in goes to the trash.
func (a *application) remove(op *record.Operation) (err error) {
	top := op.Paths[0]
	paths := []string{top}
	for _, m := range a.old.Beneath(top) {
		paths = append(paths, m.Path)
	}
	for _, p := range slices.Backward(paths) {
		switch held := a.old.Holds(a.self, p); {
		case held && op.Trash && meta.TrashIsOn(a.tx.View):
			err = errors.Join(err, namespace.Trash(a.tx, auth.Identity{Name: op.User, Admin: true}, p, true))
		case held || a.old.Host(p) == a.self:
			a.discard(p)
		}
	}
	if a.old.Host(top) == a.self {
		namespace.Touch(a.tx, path.Dir(top))
	}
	return err
}

// furnish makes the stand-ins that the next table needs, and removes those that it does not.
func (a *application) furnish() {
	needs, before := a.next.Needs(a.self), a.old.Needs(a.self)
	had := slices.Clone(before)
	for _, p := range a.touched {
		had = append(had, mount.Way(p)...)
	}
	slices.Sort(had)
	for _, p := range slices.Backward(slices.Compact(had)) {
		if _, needed := slices.BinarySearch(needs, p); !needed && p != "/" && !a.next.Holds(a.self, p) {
			a.prune(p)
		}
	}
	for _, p := range needs {
		// All other changes wait meanwhile, so thousands of mounts are not looked up for one.
		if _, had := slices.BinarySearch(before, p); had && a.unchanged(p) {
			continue
		}
		existed := find(a.tx.View, p).Exists()
		e, err := namespace.Furnish(a.tx, p)
		// Only a file of the subcluster's own could be in the way, which a rehearsal finds.
		if way := a.next.Ways[p]; err == nil && e.Dir && way != nil && (!existed || a.next.Home(p) != a.self) {
			if e.Mode != way.Mode || e.Owner != way.Owner || e.Group != way.Group || !proto.Equal(e.Coding, way.Coding) {
				e.Mode, e.Owner, e.Group, e.Coding = way.Mode, way.Owner, way.Group, way.Coding
				e.Save(a.tx)
			}
		}
	}
}

// unchanged reports whether neither the next table nor its operations bear on the folder p.
func (a *application) unchanged(p string) bool {
	touched := slices.ContainsFunc(a.touched, func(q string) bool { return mount.Within(p, q) || mount.Within(q, p) })
	return !touched && a.old.Home(p) == a.next.Home(p) && proto.Equal(a.old.Ways[p], a.next.Ways[p])
}

// prune removes p if it is an empty folder.
func (a *application) prune(p string) {
	if e := find(a.tx.View, p); e.GetDir() && isEmpty(a.tx.View, e) {
		namespace.Discard(a.tx, e)
	}
}

func isEmpty(v *journal.View, dir namespace.Entry) bool {
	for range namespace.Children(v, dir.Id, "") {
		return false
	}
	return true
}
