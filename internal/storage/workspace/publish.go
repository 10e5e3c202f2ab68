package workspace

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/mover"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// A publication is the operation by which a job's changes take effect in several subclusters,
// or in one that is not its own. The job's leader holds it. Each file is first copied to the
// subcluster of its destination. Then the paths are frozen, each party promises its portion,
// and the table is switched. If the leader is lost before that, the next starts afresh.

const (
	// deliveryPatience is how long the copies are kept for a party that is away.
	deliveryPatience = time.Minute
	// freezeLimit bounds how long a publication holds up others.
	freezeLimit = time.Minute
)

type operationKey struct{}

// operationOf returns the frozen publication on whose behalf ctx asks, or nil.
func operationOf(ctx context.Context) *record.Operation {
	op, _ := ctx.Value(operationKey{}).(*record.Operation)
	return op
}

// A shipment is where a job's changes and its staged files are to go, under one table.
type shipment struct {
	paths   []string
	parties []string
	homes   map[string]string // by the path of a staged file
}

func (s *shipment) equal(o *shipment) bool {
	return slices.Equal(s.paths, o.paths) && slices.Equal(s.parties, o.parties) && maps.Equal(s.homes, o.homes)
}

func (f *Federation) route(t *mount.Table, who auth.Identity, changes []*record.Change, tables []string) (*shipment, error) {
	self := f.Session.Subcluster
	changes = locate(t, self, who, changes)
	s := &shipment{paths: frozenBy(changes, tables), parties: []string{self}, homes: map[string]string{}}
	if len(tables) > 0 {
		s.parties = append(s.parties, mount.Main)
	}
	err := f.Journal.View(func(v *journal.View) error {
		for _, c := range changes {
			parties := concerned(t, c)
			if c.Kind == record.Change_APPEND {
				parties = parties[:1] // the others only if they get files
			}
			c.Flat = c.Flat || c.Kind == record.Change_OUTPUT
			files, err := stagedIn(v, who, c)
			for i := 0; i < len(files) && err == nil; i++ {
				s.homes[files[i].path], err = homeOf(t, c, files[i])
				parties = append(parties, s.homes[files[i].path])
			}
			if s.parties = append(s.parties, parties...); err != nil {
				return err
			}
		}
		return nil
	})
	slices.Sort(s.parties)
	s.parties = slices.Compact(s.parties)
	return s, err
}

// Rehearse reports why changes, which have no files yet, would be refused now.
func (f *Federation) Rehearse(ctx context.Context, who auth.Identity, changes []*record.Change) error {
	_, err := ask(ctx, f, who, func(ctx context.Context, t *mount.Table) (*wire.Empty, error) {
		s, err := f.route(t, who, changes, nil)
		if err != nil {
			return nil, err
		}
		return nil, f.prepare(ctx, s.parties, &wire.Preparation{Changes: locate(t, f.Session.Subcluster, who, changes)}, t)
	})
	return err
}

// prepare has the parties check their layout against t, unless that is nil.
func (f *Federation) prepare(ctx context.Context, parties []string, req *wire.Preparation, t *mount.Table) error {
	_, errs := federation.Each(parties, func(name string) (*wire.Empty, error) {
		if name == f.Session.Subcluster {
			return f.Prepare(ctx, req)
		} else if t != nil {
			return wire.NewWorkspaceClient(f.Session.RelayBy(t, name)).Prepare(ctx, req)
		}
		return wire.NewWorkspaceClient(f.Session.Relay(name)).Prepare(ctx, req)
	})
	return cmp.Or(errs...)
}

// Publish makes the changes of who's job, which rely on the given tables, in all subclusters
// or none. Once those are frozen, it calls resolve for what exactly is to be done. After
// that, only Settle makes the outcome of a failure known, and it must come before another try.
func (f *Federation) Publish(ctx context.Context, who auth.Identity, changes []*record.Change, tables []string, resolve func(context.Context) ([]*record.Change, error)) error {
	ctx, session := acting(ctx, who), f.Session
	s, err := f.route(session.Table(), who, changes, tables)
	if err == nil {
		err = session.Await(ctx, 0, s.parties...)
	}
	if err != nil {
		return err
	}
	op, release := &record.Operation{
		Kind: record.Operation_PUBLISH, Step: record.Operation_COPYING, Holder: session.Name(), User: who.Name,
		Publisher: who.Job, Source: session.Subcluster, Paths: s.paths, Parties: s.parties,
	}, func() {}
	defer func() { release() }() // after which a sweep ends it, should nobody else
	if _, err := session.Edit(ctx, func(d *mount.Draft) error {
		logged, err := d.Log(op)
		release()
		op.Id = logged.GetId()
		release = session.Hold(op.Id)
		return err
	}); err != nil {
		return err
	}
	if err := f.deliver(ctx, op, s, changes); err != nil {
		return err
	}
	onStep(ctx, op)
	t, err := f.freeze(ctx, op, s, changes, tables)
	if err != nil {
		return err
	}
	onStep(ctx, op)

	ctx, cancel := context.WithTimeoutCause(context.WithValue(ctx, operationKey{}, op), freezeLimit, fault.Newf(fault.ErrUnavailable, "its subclusters have not agreed within %v", freezeLimit))
	defer cancel()
	if changes, err = resolve(ctx); err == nil {
		err = f.prepare(ctx, s.parties, &wire.Preparation{Changes: locate(t, session.Subcluster, who, changes), Operation: op.Id, Frozen: op.Frozen}, nil)
	}
	if err == nil {
		err = session.Step(ctx, op.Id, func(d *mount.Draft, op *record.Operation) error {
			if op.Step == record.Operation_FROZEN {
				d.Publish(op)
			}
			return nil
		})
	}
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	op.Step = record.Operation_SWITCHED
	onStep(ctx, op)
	_ = session.Finish(ctx, op.Id) // a party that is away shows nothing there until it has caught up
	return nil
}

// onStep lets tests act between the steps of a publication.
var onStep = func(context.Context, *record.Operation) {}

// deliver gives each party a copy of the job's home, with only the files that are for it.
func (f *Federation) deliver(ctx context.Context, op *record.Operation, s *shipment, changes []*record.Change) error {
	others := slices.DeleteFunc(slices.Clone(s.parties), func(name string) bool { return name == op.Source })
	_, errs := federation.Each(others, func(party string) (*wire.Empty, error) {
		var wanted []string
		for _, c := range changes {
			wanted = append(wanted, c.From...)
		}
		for p, home := range s.homes {
			if home == party {
				wanted = append(wanted, p)
			}
		}
		items, err := f.itemsOf(op.Publisher, wanted)
		if err != nil {
			return nil, err
		}
		for wait := backoff.For(deliveryPatience); ; {
			began := time.Now()
			err := mover.Deliver(ctx, f.Session, op.Id, party, items)
			if time.Since(began) > deliveryPatience/2 { // so it has got somewhere
				wait.Prolong(deliveryPatience)
			}
			if !errors.Is(err, fault.ErrUnavailable) || f.Session.Table().Operation(op.Id) == nil || !wait.Wait(ctx) {
				return nil, err
			}
		}
	})
	return cmp.Or(errs...)
}

// itemsOf returns the wanted paths in a job's home, and the folders above them.
func (f *Federation) itemsOf(job uint64, wanted []string) (items []*wire.Item, err error) {
	home, kept := f.Files.Home(job), map[string]bool{}
	for _, p := range wanted {
		for _, above := range mount.Way(p) {
			kept[above] = true
		}
	}
	err = f.Journal.View(func(v *journal.View) error {
		return namespace.Walk(v, auth.Admin, home, func(p string, e namespace.Entry) error {
			if !kept[p] {
				return fs.SkipDir
			}
			items = append(items, &wire.Item{Name: p[len(home):], Inode: e.Inode})
			return nil
		})
	})
	return items, err
}

var errRerouted = fault.Newf(fault.ErrMoving, "the place of its output has moved to another subcluster")

// freeze waits for its rivals, and returns the table in which op's paths lead where they did.
func (f *Federation) freeze(ctx context.Context, op *record.Operation, s *shipment, changes []*record.Change, tables []string) (t *mount.Table, err error) {
	for wait := new(backoff.Backoff); ; {
		err = f.Session.Step(ctx, op.Id, func(d *mount.Draft, logged *record.Operation) error {
			if now, err := f.route(d.Old, auth.Caller(ctx), changes, tables); err != nil || !now.equal(s) {
				return cmp.Or(err, errRerouted)
			}
			err := d.Freeze(logged)
			t, op.Step, op.Frozen = d.Old, logged.Step, logged.Frozen
			return err
		})
		if !errors.Is(err, fault.ErrMoving) || errors.Is(err, errRerouted) || !wait.Wait(ctx) {
			return t, err
		}
	}
}

// Settle undoes a job's publications that have not been switched. When it returns, this
// subcluster has applied any that has.
func (f *Federation) Settle(ctx context.Context, job uint64) error {
	_, err := f.Session.Edit(ctx, func(d *mount.Draft) error {
		for _, op := range d.Old.Operations {
			if op.Publisher == job && op.Step < record.Operation_SWITCHED {
				d.End(op.Id, nil)
			}
		}
		return nil
	})
	return err
}
