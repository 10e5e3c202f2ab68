package workspace

import (
	"context"
	"errors"
	"math"
	"path"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// findingsPage is in findings and blocks, each of which may have a path of 4 KiB.
const findingsPage = 1000

// A Service is a leader's end of the calls of other subclusters' jobs.
type Service struct {
	wire.UnimplementedWorkspaceServer
	Files   Files
	Journal *journal.Journal
	Session *federation.Session
}

// Inspect implements wire.WorkspaceServer.
func (s *Service) Inspect(req *wire.Inspection, stream wire.Workspace_InspectServer) error {
	if _, err := s.Session.Reach(stream.Context(), req.Frozen); err != nil {
		return err
	}
	return s.inspect(stream.Context(), auth.Caller(stream.Context()), req, stream.Send)
}

func (s *Service) inspect(ctx context.Context, who auth.Identity, req *wire.Inspection, send func(*wire.Findings) error) error {
	return s.Journal.View(func(v *journal.View) error {
		page, size := &wire.Findings{Published: s.Files.Mounts.At(v).Published}, 0
		for i, name := range req.Names {
			err := s.Files.inspect(v, who, req, name, func(found *wire.Finding) error {
				found.Name, page.Findings = uint32(i), append(page.Findings, found)
				if size += 1 + len(found.Blocks); size < findingsPage {
					return context.Cause(ctx)
				}
				full := page
				page, size = &wire.Findings{Published: full.Published}, 0
				return send(full)
			})
			if err != nil {
				return err
			}
		}
		return send(page)
	})
}

var errTrial = errors.New("it was only a trial")

// Prepare implements wire.WorkspaceServer. It makes the changes in a transaction that is
// thrown away. As their paths are frozen, they can then be made at any time.
func (s *Service) Prepare(ctx context.Context, req *wire.Preparation) (*wire.Empty, error) {
	if _, err := s.Session.Reach(ctx, req.Frozen); err != nil {
		return nil, err
	}
	who := auth.Caller(ctx)
	for _, c := range req.Changes {
		audit.Touch(ctx, c.Path)
	}
	frozen := func(v *journal.View) (*record.Operation, error) {
		op := s.Files.Mounts.At(v).Operation(req.Operation)
		if req.Operation != 0 && (op.GetStep() != record.Operation_FROZEN || op.Publisher != who.Job) {
			return nil, federation.ErrTaken
		}
		return op, nil
	}
	err := s.Journal.Update(ctx, func(tx *journal.Tx) error {
		op, err := frozen(tx.View)
		if err == nil {
			err = s.Files.publish(tx, directory.WithRights(tx.View, who), op, req.Changes, false)
		}
		if err != nil {
			return err
		}
		return errTrial
	})
	if !errors.Is(err, errTrial) {
		return nil, err
	} else if req.Operation == 0 {
		return &wire.Empty{}, nil
	}
	return &wire.Empty{}, s.Journal.Update(ctx, func(tx *journal.Tx) error {
		_, err := frozen(tx.View)
		tx.Put(record.Portions.Num(req.Operation), &record.Portion{User: who.Name, Changes: req.Changes})
		return err
	})
}

// publish makes a portion. What op has delivered stands in for the job's home meanwhile.
func (f Files) publish(tx *journal.Tx, who auth.Identity, op *record.Operation, changes []*record.Change, promised bool) error {
	if op == nil || op.Source == f.Mounts.Self() {
		return f.makePortion(tx, who, changes, promised)
	}
	home := f.Home(op.Publisher)
	delivery, err := namespace.Lookup(tx.View, auth.Admin, namespace.Delivery(op.Id))
	if err != nil {
		return err
	}
	return errors.Join(
		namespace.Mkdir(tx, auth.Admin, path.Dir(home), homesMode, true), namespace.Place(tx, delivery, home),
		f.makePortion(tx, who, changes, promised), f.Remove(tx, home),
	)
}

// Commit makes the portion that Prepare has promised. Rights, and the use of the quotas above
// its paths, may have changed since, and no longer count. So only damage can make it fail.
func (f Files) Commit(tx *journal.Tx, op *record.Operation) (err error) {
	portion := new(record.Portion)
	if !tx.Get(record.Portions.Num(op.Id), portion) {
		return errors.New("its portion is not here; was this subcluster restored from a backup?")
	}
	lifted := map[string]*record.Tally{}
	for _, p := range op.Paths {
		for _, above := range mount.Way(path.Dir(p)) {
			if e, missing := namespace.Lookup(tx.View, auth.Admin, above); missing == nil && lifted[above] == nil && namespace.Limits(tx.View, e.Id) != nil {
				lifted[above] = namespace.Limits(tx.View, e.Id)
				err = errors.Join(err, namespace.SetQuota(tx, auth.Admin, above, new(int64(math.MaxInt64)), new(int64(math.MaxInt64))))
			}
		}
	}
	err = errors.Join(err, f.publish(tx, auth.Identity{Role: auth.Job, Name: portion.User, Admin: true}, op, portion.Changes, true))
	for p, limits := range lifted {
		if _, missing := namespace.Lookup(tx.View, auth.Admin, p); missing == nil {
			err = errors.Join(err, namespace.SetQuota(tx, auth.Admin, p, &limits.MaxNames, &limits.MaxSpace))
		}
	}
	return err
}
