package mount

import (
	"cmp"
	"io/fs"
	"path"
	"slices"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
)

// maxRenamed bounds the mounts whose data has yet to follow a rename.
const maxRenamed = 1000

func refuse(format string, args ...any) error { return fault.Newf(fs.ErrInvalid, format, args...) }

// Plan sets the source and the parties of an operation, or says why the table rules it out.
// The parties are in the order in which they are to rehearse it.
func (t *Table) Plan(op *record.Operation) (err error) {
	for _, p := range op.Paths {
		if err := t.checkPath(p); err != nil {
			return err
		}
	}
	p := op.Paths[0]
	var parties []string
	switch op.Kind {
	case record.Operation_MOVE:
		op.Source = t.Home(p)
		parties, err = []string{op.Source, op.Mount.Subclusters[0]}, t.checkMove(op)
	case record.Operation_MOUNT:
		parties, err = append([]string{t.Host(p)}, op.Mount.Subclusters...), t.checkMount(op.Mount)
	case record.Operation_UNMOUNT:
		parties, err = append([]string{t.Host(p)}, t.Homes(p)...), t.checkUnmount(p)
	case record.Operation_REMOVE:
		parties, err = t.partiesFrom(p), t.CheckLoose(p, "removed")
	case record.Operation_RENAME:
		op.Source = t.Home(p)
		parties, err = slices.Concat(t.partiesFrom(p), t.partiesFrom(op.Paths[1])), t.checkRename(op)
	case record.Operation_RESTORE:
		op.Source = t.Issuer(op.Trashed)
		parties, err = append([]string{op.Source}, t.partiesFrom(p)...), t.checkDestination(p, false)
	}
	op.Parties = nil
	for _, name := range parties {
		if name != "" && !slices.Contains(op.Parties, name) {
			op.Parties = append(op.Parties, name)
		}
	}
	return err
}

func (t *Table) checkPath(p string) error {
	switch err := namespace.CheckPath(p); {
	case err != nil:
		return err
	case namespace.IsSystem(p):
		return namespace.ErrSystem
	case p == "/":
		return refuse("the root folder is always in the subcluster %s; name a folder in it", Main)
	case t.Host(p) != "":
		return nil
	}
	m := t.above(path.Dir(p))
	if m.Alias != "" {
		return refuse("%s lies under the alias %s; name it as %s", p, m.Path, t.Resolve(p).Path)
	}
	return refuse("%s lies under %s, which shows the subcluster %s just as it is", p, m.Path, m.RootOf)
}

// partiesFrom returns the subclusters that have anything at or under p, its home first.
func (t *Table) partiesFrom(p string) []string {
	parties := []string{t.Home(p), t.Host(p)}
	for _, m := range t.Beneath(p) {
		parties = append(parties, m.Subclusters...)
	}
	return parties
}

func (t *Table) checkMove(op *record.Operation) error {
	p, target := op.Paths[0], op.Mount.Subclusters[0]
	switch _, err := t.Subcluster(target); {
	case err != nil:
		return err
	case t.Spread(p):
		return refuse("%s is spread over several subclusters, and cannot be moved as a whole", p)
	case op.Source == "":
		return refuse("%s is an alias or a subcluster's root, and has no data of its own to move", p)
	case op.Source == target:
		return fault.Newf(fs.ErrExist, "%s is in the subcluster %s already", p, target)
	}
	return nil
}

func (t *Table) checkMount(m *record.Mount) error {
	named := m.Subclusters
	if m.RootOf != "" {
		named = append([]string{m.RootOf}, named...)
	}
	for i, name := range named {
		if _, err := t.Subcluster(name); err != nil {
			return err
		} else if slices.Contains(named[:i], name) {
			return refuse("the subcluster %s is named twice", name)
		}
	}
	switch old := t.At(m.Path); {
	case (len(named) == 0) == (m.Alias == "") || m.RootOf != "" && len(named) > 1:
		return refuse("a mount is of one or more subclusters, of one's root, or of a path")
	case old != nil && (old.Origin != record.Mount_RENAME || !slices.Equal(old.Subclusters, m.Subclusters)):
		return fault.Newf(fs.ErrExist, "%s is a mount point already; see `fallow mounts move` and `fallow mounts rm`", m.Path)
	case len(m.Subclusters) > 0:
		return nil
	case m.Alias != "":
		if err := t.checkAlias(m); err != nil {
			return err
		}
	}
	for _, other := range t.Mounts {
		if Within(other.Path, m.Path) {
			return refuse("a mount at %s would hide the one at %s", m.Path, other.Path)
		} else if other.Alias != "" && Within(other.Alias, m.Path) {
			return refuse("a mount at %s would hide what the alias %s stands for", m.Path, other.Path)
		}
	}
	return nil
}

// checkAlias refuses one that could be reached from what it stands for.
func (t *Table) checkAlias(m *record.Mount) error {
	if err := namespace.CheckPath(m.Alias); err != nil {
		return err
	}
	seen := map[string]bool{}
	for reached := []string{m.Alias}; len(reached) > 0; reached = reached[1:] {
		p := t.Resolve(reached[0])
		switch {
		case p.Own || seen[p.Path]:
			continue
		case overlap(p.Path, m.Path):
			return refuse("an alias at %s for %s would make a loop, by way of %s", m.Path, m.Alias, p.Path)
		}
		seen[p.Path] = true
		for _, other := range t.Beneath(p.Path) {
			if other.Alias != "" {
				reached = append(reached, other.Alias)
			}
		}
	}
	if target := t.Resolve(m.Alias); target.Own || target.Path != m.Alias {
		return refuse("%s is itself reached through an alias or a subcluster's root; name it as %s", m.Alias, target.Path)
	}
	return t.checkPath(m.Alias)
}

func (t *Table) checkUnmount(p string) error {
	if t.At(p) == nil {
		return fault.Newf(fs.ErrNotExist, "%s is not a mount point; see `fallow mounts ls`", p)
	}
	return nil
}

// CheckLoose refuses to let p be renamed, removed or replaced, as verb has it, if it has
// a mount point at or under it that is there to stay.
func (t *Table) CheckLoose(p, verb string) error {
	for _, m := range t.From(p) {
		switch {
		case m.Origin == record.Mount_RENAME:
		case m.Path == p:
			return fault.Newf(fault.ErrMountPoint, "%s is a mount point, and cannot be %s; see `fallow mounts ls`", p, verb)
		default:
			return fault.Newf(fault.ErrMountPoint, "%s holds the mount point %s, and cannot be %s; see `fallow mounts ls`", p, m.Path, verb)
		}
	}
	return nil
}

func (t *Table) checkRename(op *record.Operation) error {
	from, to := op.Paths[0], op.Paths[1]
	if err := t.CheckLoose(from, "renamed"); err != nil {
		return err
	} else if Within(to, from) {
		return refuse("%s and %s lie one inside the other", from, to)
	}
	return t.checkDestination(to, op.Force)
}

func (t *Table) checkDestination(p string, overwrite bool) error {
	renamed := 0
	for _, m := range t.Mounts {
		if m.Origin == record.Mount_RENAME {
			renamed++
		}
	}
	switch {
	case len(t.From(p)) > 0 && !overwrite:
		return fs.ErrExist
	case len(t.Beneath(p)) > 0:
		return fault.ErrNotEmpty
	case renamed >= maxRenamed && t.At(p) == nil:
		return fault.Newf(fault.ErrUnavailable, "%d renames wait for their data to follow, which is the limit; see `fallow mounts moves`", renamed)
	}
	return cmp.Or(t.CheckLoose(p, "replaced"), t.CheckUnhashed(p))
}

// CheckUnhashed refuses to let anything be renamed to p if p's name decides where it lies.
// That would need a mount for nearly every name.
func (t *Table) CheckUnhashed(p string) error {
	if folder := path.Dir(p); t.Spread(folder) {
		return fault.Newf(fault.ErrCrossMount, "%s is spread over several subclusters by name, so nothing can be renamed into it; copy it there instead", folder)
	}
	return nil
}
