package manager

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/catalog"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A Federation is what the manager needs of all subclusters, outside its transactions. The
// methods that Files has too do the same.
type Federation interface {
	// Blocks also says which subcluster has each.
	Blocks(ctx context.Context, who auth.Identity, pattern string) ([][]*record.Split, error)
	CheckRead(ctx context.Context, who auth.Identity, path string) error
	Digests(ctx context.Context, who auth.Identity, path string) (map[string]uint64, error)
	Inheritance(ctx context.Context, who auth.Identity, path string) (*record.Inode, error)
	Real(path string) string
	// Remove removes a folder, if it is there.
	Remove(ctx context.Context, who auth.Identity, dir string) error

	// First reports whether this subcluster has the SQL tables.
	First() bool
	// Tables returns the table of a name, if any, or all for the empty name.
	Tables(ctx context.Context, who auth.Identity, name string) ([]*record.Table, error)

	// Choose returns the subcluster for a job with so many bytes of input in each, that needs so many nodes.
	Choose(input map[string]int64, output string, nodes int, firm bool) (subcluster string, here bool, err error)
	// Rehearse reports why changes would be refused now.
	Rehearse(ctx context.Context, who auth.Identity, changes []*record.Change) error
	// Publish makes the changes of who's job everywhere or nowhere, as resolve has them once
	// they and the tables are frozen. If they are made, Published is called.
	Publish(ctx context.Context, who auth.Identity, changes []*record.Change, tables []string, resolve func(context.Context) ([]*record.Change, error)) error
	// Settle returns once Published has been called for a job, or no longer will be.
	Settle(ctx context.Context, job uint64) error
}

// An outlook is the files and tables as one user sees them.
type outlook struct {
	m   *Manager
	ctx context.Context
	who auth.Identity
	// view, if set, has all that is asked about. Otherwise the federation is asked.
	view *journal.View
	// spared stands for the tables where view does not have them.
	spared []*record.Table

	homes map[uint64]string // the subcluster of each file that has been listed, without view
}

// outlook answers from v if that has all that who can name.
func (m *Manager) outlook(ctx context.Context, v *journal.View, who auth.Identity) *outlook {
	o := &outlook{m: m, ctx: ctx, who: who, homes: map[uint64]string{}}
	if m.Files.Alone(v, who) {
		o.view = v
	}
	return o
}

func (o *outlook) Blocks(pattern string) ([][]*record.Split, error) {
	if o.view != nil {
		return o.m.Files.Blocks(o.view, o.who, pattern)
	}
	files, err := o.m.Federation.Blocks(o.ctx, o.who, pattern)
	for _, blocks := range files {
		for _, b := range blocks {
			o.homes[b.Pieces[0].File], b.Subcluster = b.Subcluster, ""
		}
	}
	return files, err
}

func (o *outlook) CheckRead(p string) error {
	if o.view != nil {
		return o.m.Files.CheckRead(o.view, o.who, p)
	}
	return o.m.Federation.CheckRead(o.ctx, o.who, p)
}

func (o *outlook) CheckOutput(p string, overwrite bool) error {
	if o.view != nil {
		return explainOutput(o.m.Files.CheckOutput(o.view, o.who, p, overwrite))
	}
	return withoutPath(o.m.Federation.Rehearse(o.ctx, o.who, []*record.Change{{Kind: record.Change_OUTPUT, Path: p, Overwrite: overwrite}}), p)
}

func (o *outlook) Digests(p string) (map[string]uint64, error) {
	if o.view != nil {
		return o.m.Files.Digests(o.view, o.who, p)
	}
	return o.m.Federation.Digests(o.ctx, o.who, p)
}

func (o *outlook) Real(p string) string {
	if o.view != nil {
		return o.m.Files.Real(o.view, p)
	}
	return o.m.Federation.Real(p)
}

var errOwnTables = fault.Newf(fs.ErrInvalid, "tables are the federation's, and this server is of a subcluster that does not have them; use a credential file that points at the routers")

// Table asks nobody about a path, so that a query on paths needs no other subcluster.
func (o *outlook) Table(name string) (*record.Table, error) {
	switch {
	case path.IsAbs(name) || name == "":
		return nil, nil
	case !o.who.Federated:
		return nil, errOwnTables
	case o.view != nil:
		return catalog.Get(o.view, name), nil
	}
	tables, err := o.m.Federation.Tables(o.ctx, o.who, name)
	if len(tables) == 0 {
		return nil, err
	}
	return tables[0], nil
}

func (o *outlook) allTables() ([]*record.Table, error) {
	switch {
	case !o.who.Federated:
		return nil, errOwnTables
	case o.view != nil:
		return catalog.List(o.view), nil
	}
	return o.m.Federation.Tables(o.ctx, o.who, "")
}

// Tables implements catalog.State. Writing to paths does not wait for the subcluster that has them.
func (o *outlook) Tables() ([]*record.Table, error) {
	if o.view != nil && o.m.Federation.First() {
		return catalog.List(o.view), nil
	} else if o.view != nil {
		return o.spared, nil
	}
	tables, err := o.m.Federation.Tables(o.ctx, o.who, "")
	if errors.Is(err, fault.ErrUnavailable) {
		return nil, context.Cause(o.ctx)
	}
	return tables, err
}

// inheritance returns, by destination, what the folders of a job's outputs are to be like. It
// is empty if the job's own subcluster can tell.
func (o *outlook) inheritance(destinations []string) (all map[string]*record.Inode, err error) {
	all = map[string]*record.Inode{}
	for _, p := range destinations {
		if o.view == nil && all[p] == nil {
			if all[p], err = o.m.Federation.Inheritance(o.ctx, o.who, p); err != nil {
				return nil, fmt.Errorf("%s: %w", p, err)
			}
		}
	}
	return all, nil
}
