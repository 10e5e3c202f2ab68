package mount

import (
	"cmp"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/size"
)

const (
	// MaxSize is under etcd's default limit on a request. Operations are refused at
	// fullSize, so that those under way have room to end.
	MaxSize  = 1400 << 10
	fullSize = 1 << 20

	maxSubclusters = 64
)

// A Draft is the next version of a table.
type Draft struct {
	*record.Federation
	Old *Table
	Now time.Time
}

// Draft returns a copy of t to change.
func (t *Table) Draft(now time.Time) *Draft {
	d := &Draft{Federation: proto.CloneOf(t.Federation), Old: t, Now: now}
	if d.Version++; d.Ways == nil {
		d.Ways = map[string]*record.Inode{}
	}
	return d
}

// Table returns the table that the draft makes, which is Old if nothing has changed.
func (d *Draft) Table() (*Table, error) {
	d.sort()
	kept := map[string]bool{}
	for _, m := range d.Mounts {
		for _, p := range Way(m.Path) {
			kept[p] = true
		}
	}
	maps.DeleteFunc(d.Ways, func(p string, _ *record.Inode) bool { return !kept[p] })

	d.Version--
	unchanged := d.Version > 0 && proto.Equal(d.Federation, d.Old.Federation)
	if d.Version++; unchanged {
		return d.Old, nil
	}
	layout := func(f *record.Federation) *record.Federation {
		return &record.Federation{Mounts: f.Mounts, Ways: f.Ways}
	}
	if !proto.Equal(layout(d.Federation), layout(d.Old.Federation)) {
		d.Layout, d.LaidOut = d.Version, d.Now.UnixNano()
	}
	if d.Format = record.Format; proto.Size(d.Federation) > MaxSize {
		return nil, errFull
	}
	return New(d.Federation), nil
}

var errFull = fault.Newf(fault.ErrNoSpace, "the mount table is at its limit of %s; remove some mounts", size.Format(fullSize))

func (d *Draft) sort() {
	slices.SortFunc(d.Mounts, func(a, b *record.Mount) int { return cmp.Compare(a.Path, b.Path) })
}

// Operation returns the draft's own copy of one in the log, or nil.
func (d *Draft) Operation(id uint64) *record.Operation {
	return (&Table{Federation: d.Federation}).Operation(id)
}

// Subcluster returns the draft's own copy of one.
func (d *Draft) Subcluster(name string) (*record.Subcluster, error) {
	return (&Table{Federation: d.Federation}).Subcluster(name)
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// CheckName refuses what cannot be a subcluster's name.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fault.Newf(fs.ErrInvalid, "%.100q is not a valid subcluster name: use up to 63 letters, digits and _ . -", name)
	}
	return nil
}

// Found adds a subcluster, whose first server is at addr.
func (d *Draft) Found(name, addr string) error {
	switch err := CheckName(name); {
	case err != nil:
		return err
	case len(d.Subclusters) >= maxSubclusters:
		return fault.Newf(fs.ErrInvalid, "there are %d subclusters, which is the limit", maxSubclusters)
	case d.LastSubcluster >= record.MaxSubcluster:
		return fault.Newf(fs.ErrInvalid, "there have been %d subclusters in all, which is the limit", record.MaxSubcluster+1)
	}
	d.LastSubcluster++
	d.Subclusters = append(d.Subclusters, &record.Subcluster{Name: name, Number: d.LastSubcluster, Servers: []string{addr}})
	return nil
}

// Dissolve removes a subcluster. With force its mounts go too, and no operation waits for it.
func (d *Draft) Dissolve(name string, force bool) error {
	if _, err := d.Subcluster(name); err != nil {
		return err
	} else if name == Main {
		return fault.Newf(fs.ErrInvalid, "the subcluster %s holds the root folder and the users, and cannot be removed", Main)
	}
	uses := func(m *record.Mount) bool { return m.RootOf == name || slices.Contains(m.Subclusters, name) }
	for _, m := range d.Mounts {
		if uses(m) && !force {
			return fault.Newf(fs.ErrInvalid, "%s is mounted from %s; move or remove that mount first, or give up its data with --force", m.Path, name)
		}
		// Consistent hashing leaves the other members' names where they are.
		if len(m.Subclusters) > 1 {
			m.Subclusters = without(m.Subclusters, name)
		}
	}
	d.Mounts = slices.DeleteFunc(d.Mounts, uses)
	for _, op := range slices.Clone(d.Operations) {
		switch {
		case !slices.Contains(op.Parties, name):
		case !force:
			return fault.Newf(fs.ErrInvalid, "%s has a part in changing %s; wait for that to end", name, op.Paths[0])
		// A move whose target is gone must not go on to delete its source.
		case op.Step < record.Operation_SWITCHED || op.Kind == record.Operation_MOVE && op.Source != name:
			d.End(op.Id, fault.Newf(fs.ErrNotExist, "the subcluster %s has been removed", name))
		default:
			op.Parties = without(op.Parties, name)
		}
	}
	d.Subclusters = slices.DeleteFunc(d.Subclusters, func(s *record.Subcluster) bool { return s.Name == name })
	return nil
}

func without(names []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(n string) bool { return n == name })
}
