package meta

import (
	"cmp"
	"context"
	"io/fs"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const plainSize = 1 << 20

func (r *rig) storePlain(path string, size int64) {
	r.t.Helper()
	r.store(&wire.CreateRequest{Path: path, Coding: twoPlusOne, Plain: true}, size)
}

func (r *rig) asAdminsJob() context.Context {
	return auth.NewContext(r.ctx, auth.Identity{Role: auth.Job, Name: auth.Admin.Name, Admin: true})
}

// handedOut returns the pieces that are handed out for conversion within a time.
func (r *rig) handedOut(within time.Duration) (pieces []*record.Piece) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.ctx, within+time.Second)
	defer cancel()
	r.expect(r.Convert(ctx, func(_ context.Context, tasks []*record.Split) {
		for _, task := range tasks {
			pieces = append(pieces, task.Pieces...)
		}
	}), nil)
	return pieces
}

// expectDue returns the one piece that is due within a time.
func (r *rig) expectDue(path string, within time.Duration) *record.Piece {
	r.t.Helper()
	pieces := r.handedOut(within)
	if len(pieces) != 1 || pieces[0].File != r.describe(path).Id {
		r.t.Fatalf("%v are handed out, want %s once", pieces, path)
	}
	return pieces[0]
}

func (r *rig) beginConverting(p *record.Piece) (finish func() error) {
	r.t.Helper()
	opened, err := r.Create(r.asAdminsJob(), &wire.CreateRequest{Path: p.Path, Recode: true})
	r.expect(err, nil)
	located, err := r.Locate(r.asAdminsJob(), &wire.LocateRequest{Path: p.Path})
	if r.expect(err, nil); located.Info.Id != opened.Original {
		r.t.Fatalf("%s leads to the files %d and %d", p.Path, located.Info.Id, opened.Original)
	}
	return func() error {
		err := r.fill(r.asAdminsJob(), opened.Lease, 0, p.Length)
		_, aborting := r.Abort(r.asAdminsJob(), opened.Lease)
		return cmp.Or(err, aborting)
	}
}

func (r *rig) expectNoDebts() {
	r.t.Helper()
	if pieces := r.handedOut(2 * firstRetry); len(pieces) > 0 {
		r.t.Fatalf("%v are handed out", pieces)
	}
	r.expect(r.journal.View(func(v *journal.View) error {
		for key := range journal.Scan[record.Mark](v, record.Conversions) {
			r.t.Errorf("file %d is still owed a conversion", key.NumAfter(record.Conversions))
		}
		return nil
	}), nil)
}

func TestConversionFollowsItsFileAndChangesOnlyBlocks(t *testing.T) {
	withRig(t, func(r *rig) {
		r.keepTally()
		r.storePlain("/a", plainSize)
		r.expectSpace(2 * plainSize)
		r.stop()
		r.beginTerm(r.journal)
		p := r.expectDue("/a", batchPause)
		_, err := r.Rename(r.ctx, &wire.RenameRequest{From: "/a", To: "/b"})
		r.expect(err, nil)
		before := r.describe("/b")
		before.AskedBlockSize = before.BlockSize // which means the same as none

		user := auth.NewContext(r.ctx, auth.Identity{Role: auth.Job, Name: "etl"})
		_, err = r.Create(user, &wire.CreateRequest{Path: p.Path, Recode: true})
		r.expect(err, fs.ErrPermission)
		r.expect(r.beginConverting(p)(), nil)
		if after := r.describe("/b"); !proto.Equal(before, after) {
			t.Errorf("the file was %v, and is %v", before, after)
		}
		r.expectSpace(plainSize * 3 / 2)
		r.expectNoDebts()

		// A little more is not worth it, but more and more is.
		r.extend(&wire.AppendRequest{Path: "/b", Plain: true}, plainSize/10)
		r.expectNoDebts()
		r.extend(&wire.AppendRequest{Path: "/b", Plain: true}, plainSize/10)
		r.expect(r.beginConverting(r.expectDue("/b", batchPause))(), nil)

		r.expect(r.truncate(r.ctx, "/b", 10), nil)
		r.expect(r.beginConverting(r.expectDue("/b", batchPause))(), nil)
		r.expectSpace(2 * 10)
		r.expectNoDebts()
	})
}

func TestConversionGivesWayToUsers(t *testing.T) {
	withRig(t, func(r *rig) {
		r.storePlain("/log", plainSize)
		finish := r.beginConverting(r.expectDue("/log", batchPause))
		r.extend(&wire.AppendRequest{Path: "/log", Plain: true}, 1)
		r.expect(finish(), fault.ErrLeased)
		if pieces := r.handedOut(firstRetry / 2); len(pieces) > 0 {
			t.Fatalf("%v are handed out again at once", pieces)
		}

		finish = r.beginConverting(r.expectDue("/log", firstRetry))
		r.store(&wire.CreateRequest{Path: "/log", Recode: true, Replicas: 3}, plainSize+1)
		r.expect(finish(), fs.ErrNotExist)
		r.expectSpace(3 * (plainSize + 1))
		r.expectNoDebts()
	})
}

func TestOnlyFilesThatAreThereAreConverted(t *testing.T) {
	withRig(t, func(r *rig) {
		r.storePlain("/small", 100)
		r.storePlain("/removed", plainSize)
		r.remove("/removed")
		r.expectNoDebts()

		r.storePlain("/all", 0)
		r.storePlain("/part", plainSize)
		r.expect(r.concat(r.ctx, "/all", "/part"), nil)
		r.expect(r.beginConverting(r.expectDue("/all", batchPause))(), nil)
		r.expectNoDebts()

		// Its writer dies.
		opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/left", Coding: twoPlusOne, Plain: true})
		r.expect(err, nil)
		r.expect(r.sync(opened.Lease, r.allocate(opened.Lease, 0, plainSize)), nil)
		r.expectDue("/left", time.Minute)
	})
}

func TestHopelessFileIsTriedLessAndLess(t *testing.T) {
	withRig(t, func(r *rig) {
		r.storePlain("/a", plainSize)
		if tries := len(r.handedOut(20 * time.Minute)); tries != 5 { // after 0, 1, 3, 7 and 15
			t.Errorf("it is tried %d times", tries)
		}
	})
}
