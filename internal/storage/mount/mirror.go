package mount

import (
	"cmp"
	"path"
	"slices"
	"sync/atomic"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
)

var versionKey = record.Counters.Str("mounts")

// A Mirror is the table in one subcluster's state. Calls are checked against it in their own
// transactions, so neither a stale router nor a slow call can put data where it would be lost.
// The zero value is that of Main.
type Mirror struct {
	Name   string // of the subcluster, unless that is Main
	latest atomic.Pointer[Table]
}

// Self returns the name of the subcluster.
func (m *Mirror) Self() string { return cmp.Or(m.Name, Main) }

// Federated reports whether a table has been seen.
func (m *Mirror) Federated() bool { return m.latest.Load() != nil }

var unfederated = New(nil)

// At returns the table that a view has.
func (m *Mirror) At(v *journal.View) *Table {
	version, latest := v.Number(versionKey), m.latest.Load()
	if latest != nil && latest.Version == version {
		return latest
	}
	f := new(record.Federation)
	if version == 0 || !v.Get(record.Mounts, f) {
		return unfederated
	}
	t := New(f)
	if latest == nil || latest.Version < version {
		m.latest.Store(t)
	}
	return t
}

// Save stores the next table.
func (m *Mirror) Save(tx *journal.Tx, t *Table) {
	tx.Put(record.Mounts, t.Federation)
	tx.Put(versionKey, &record.Number{Value: t.Version})
	tx.OnCommit(func() { m.latest.Store(t) })
}

// Read refuses to let who see p here, if it lies elsewhere. Those who ask this subcluster
// directly also see the way to what it holds, and whatever it has outside the federation.
func (m *Mirror) Read(v *journal.View, who auth.Identity, p string) error {
	t := m.At(v)
	if op := t.publishing(m.Self(), 0, func(q string) bool { return Within(p, q) }); op != nil {
		return Waiting(op)
	}
	return t.checkRead(m.Self(), who, p)
}

func (t *Table) checkRead(self string, who auth.Identity, p string) error {
	if t.Version == 0 || namespace.IsSystem(p) || t.Holds(self, p) {
		return nil
	}
	holds := func(m *record.Mount) bool { return slices.Contains(m.Subclusters, self) }
	if who.Federated || t.ceded(self, p) && !slices.ContainsFunc(t.Beneath(p), holds) {
		return t.elsewhere(self, p)
	}
	return nil
}

// ceded reports whether what self has at p is a stand-in, or is left over from a move.
func (t *Table) ceded(self, p string) bool {
	for m := t.above(p); m != nil; m = t.above(path.Dir(m.Path)) {
		if t.Host(m.Path) == self {
			return true
		}
	}
	return slices.ContainsFunc(t.Operations, func(op *record.Operation) bool { return leaving(op, self) && Within(p, op.Paths[0]) })
}

func leaving(op *record.Operation, self string) bool {
	return op.Kind == record.Operation_MOVE && op.Source == self && (op.Step == record.Operation_SWITCHED || op.Step == record.Operation_THAWED)
}

func (t *Table) elsewhere(self, p string) error {
	where := "is in the subcluster " + t.Home(p)
	if t.Home(p) == "" {
		where = "is reached through a mount"
	}
	return fault.Newf(fault.ErrElsewhere, "%s %s, and this is %s; use a credential file that points at the routers: see `fallow users point`", p, where, self)
}

// Write refuses to let who change p here, if it lies elsewhere or is frozen.
func (m *Mirror) Write(v *journal.View, who auth.Identity, p string) error {
	return m.At(v).checkWrite(m.Self(), who, p)
}

func (t *Table) checkWrite(self string, who auth.Identity, p string) error {
	if t.Version == 0 || namespace.IsSystem(p) {
		return nil
	}
	if !t.Holds(self, p) && (who.Federated || t.above(p) != nil || t.ceded(self, p)) {
		return t.elsewhere(self, p)
	}
	for _, op := range t.Operations {
		frozen := op.Step == record.Operation_FROZEN || op.Step == record.Operation_SWITCHED && op.Kind != record.Operation_PUBLISH || leaving(op, self)
		if frozen && touches(op, p) && slices.Contains(op.Parties, self) {
			return Waiting(op)
		}
	}
	return nil
}

// Unlink is Write for renaming or removing p, or replacing it by a rename, as verb has it.
func (m *Mirror) Unlink(v *journal.View, who auth.Identity, p, verb string) error {
	return m.At(v).checkUnlink(m.Self(), who, p, verb)
}

func (t *Table) checkUnlink(self string, who auth.Identity, p, verb string) error {
	if err := t.checkWrite(self, who, p); err != nil {
		return err
	}
	if p == "/" || !slices.ContainsFunc(t.From(p), func(m *record.Mount) bool { return t.involves(m, self) }) {
		return nil
	}
	if err := t.CheckLoose(p, verb); err != nil {
		return err
	}
	return fault.Newf(fault.ErrElsewhere, "%s has parts in several subclusters for now, and can be %s only through a router", p, verb)
}

// Skips reports whether a walk from top that has come to p is to leave that out: for a
// router, which asks about each mount by itself, or since it cannot be read here.
func (t *Table) Skips(self string, who auth.Identity, top, p string) bool {
	return p != top && t.At(p) != nil && who.Federated || t.checkRead(self, who, p) != nil
}
