package mount

import (
	"io/fs"
	"net/url"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
)

// A publication's parties apply its switch one by one. So unlike other operations, it holds
// up reads too while it is frozen: whoever has seen one portion then sees all.

// TablePath returns what stands for a SQL table among an operation's paths. That of the
// empty name is above all others.
func TablePath(name string) string {
	return strings.TrimSuffix(namespace.System+"/tables/"+url.PathEscape(strings.ToLower(name)), "/")
}

// Publish is Switch for a publication, which changes no mount.
func (d *Draft) Publish(op *record.Operation) {
	op.Step, op.Switched, d.Published = record.Operation_SWITCHED, d.Version, d.Version
}

// publishing returns a frozen publication, other than except, that has a path which matches.
func (t *Table) publishing(self string, except uint64, matches func(string) bool) *record.Operation {
	for _, op := range t.Operations {
		frozen := op.Kind == record.Operation_PUBLISH && op.Step == record.Operation_FROZEN
		if frozen && op.Id != except && slices.Contains(op.Parties, self) && slices.ContainsFunc(op.Paths, matches) {
			return op
		}
	}
	return nil
}

// ReadTree is Read for all at and under p. The operation except does not hold it up.
func (m *Mirror) ReadTree(v *journal.View, who auth.Identity, p string, except uint64) error {
	t := m.At(v)
	if op := t.publishing(m.Self(), except, func(q string) bool { return overlap(p, q) }); op != nil {
		return Waiting(op)
	}
	return t.checkRead(m.Self(), who, p)
}

// Alter refuses, whatever is frozen, to let a job change p here. To clear it, it must be loose.
func (m *Mirror) Alter(v *journal.View, who auth.Identity, p string, clears bool) error {
	t := *m.At(v)
	t.Federation = &record.Federation{Version: t.Version, Mounts: t.Mounts}
	switch {
	case !clears:
		return t.checkWrite(m.Self(), who, p)
	case p == "/":
		return fault.Newf(fs.ErrInvalid, "the root folder cannot be moved, removed or replaced")
	}
	return t.checkUnlink(m.Self(), who, p, "replaced")
}
