package meta

import (
	"cmp"
	"context"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// A coded file may hold replicas, from a plain writer, and slack, from a truncation. With enough
// of those it is owed a conversion, which is a recoding that changes nothing but its blocks. The
// debt is journaled by the file's number, and only a recoding settles it. A move need not take
// it along, since that writes the file anew.

const (
	// A file is rewritten for no less than one part in wasteShare of its size. So one that is
	// appended to again and again costs a bounded multiple of its bytes.
	wasteShare = 8

	// Batches run one at a time, this far apart. Each looks at up to batchFiles, and has up to
	// batchTasks of about taskWeight bytes, of which a file stands for fileWeight more than its size.
	batchPause = 5 * time.Second
	batchFiles = 10_000
	batchTasks = 256
	taskWeight = 1 << 30
	fileWeight = 1 << 20

	// The wait after a try doubles, from the one up to the other.
	firstRetry = time.Minute
	lastRetry  = 24 * time.Hour
)

func worthConverting(file *record.Inode) bool {
	waste := file.Uncoded + file.Slack
	return file.Coding.Scheme().Worthwhile(min(waste, file.BlockSize)) && waste >= file.Size/wasteShare
}

// oweConversion leaves a debt that is there as it is, lest a file whose writers keep
// overtaking its conversion be tried at full speed.
func oweConversion(tx *journal.Tx, file *record.Inode) {
	if key := record.Conversions.Num(file.GetId()); file != nil && worthConverting(file) && !tx.Has(key) {
		tx.Put(key, &record.Conversion{})
	}
}

// Convert gives the files that are owed a conversion to run, a batch at a time, until ctx ends.
// run is to recode each piece's path with no options, and to return when it has tried.
func (m *Manager) Convert(ctx context.Context, run func(ctx context.Context, tasks []*record.Split)) error {
	for after := uint64(0); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(batchPause):
		}
		b := new(batch)
		err := m.journal.View(func(v *journal.View) error {
			after = b.gather(v, m.mounts.Self(), after)
			return nil
		})
		if err == nil && len(b.tasks)+len(b.void) > 0 {
			err = m.journal.Update(ctx, b.begin)
		}
		if err != nil && ctx.Err() == nil {
			return err
		} else if err == nil && len(b.tasks) > 0 {
			run(ctx, b.tasks)
		}
	}
}

// A batch is some of the debts that are due.
type batch struct {
	tasks  []*record.Split
	filled int64    // the weight of the last task
	void   []uint64 // files that need no conversion after all
}

// gather looks at the debts of the files above after, and returns where to go on.
func (b *batch) gather(v *journal.View, subcluster string, after uint64) uint64 {
	seen, now := 0, time.Now().UnixNano()
	for key, debt := range journal.Range[record.Conversion](v, record.Conversions.Num(after).Next(), record.Conversions.End()) {
		if seen++; seen > batchFiles || len(b.tasks) == batchTasks && b.filled >= taskWeight {
			return after
		}
		if after = key.NumAfter(record.Conversions); debt.Due > now {
			continue
		}
		if isVoid(v, after) {
			b.void = append(b.void, after)
		} else if file, err := convertible(v, after); err == nil {
			b.add(&record.Piece{Path: mount.FilePath(subcluster, file.Id), File: file.Id, Length: file.Size, FileSize: file.Size})
		}
	}
	return 0
}

func (b *batch) add(p *record.Piece) {
	if len(b.tasks) == 0 || b.filled >= taskWeight {
		b.tasks, b.filled = append(b.tasks, new(record.Split)), 0
	}
	last := b.tasks[len(b.tasks)-1]
	last.Pieces, b.filled = append(last.Pieces, p), b.filled+p.Length+fileWeight
}

// begin counts each try as failed beforehand, so that nobody need report on it.
func (b *batch) begin(tx *journal.Tx) error {
	for _, id := range b.void {
		if isVoid(tx.View, id) {
			tx.Delete(record.Conversions.Num(id))
		}
	}
	for _, task := range b.tasks {
		for _, p := range task.Pieces {
			if key, debt := record.Conversions.Num(p.File), new(record.Conversion); tx.Get(key, debt) {
				wait := min(max(2*time.Duration(debt.Wait), firstRetry), lastRetry)
				tx.Put(key, &record.Conversion{Due: time.Now().Add(wait).UnixNano(), Wait: int64(wait)})
			}
		}
	}
	return nil
}

// isVoid is false of a file in the trash, which may come back.
func isVoid(v *journal.View, id uint64) bool {
	file := namespace.FindAnywhere(v, id)
	return !file.Exists() || !worthConverting(file.Inode)
}

// convertible returns a file that is owed a conversion, if it can have that now.
func convertible(v *journal.View, id uint64) (namespace.Entry, error) {
	if !v.Has(record.Conversions.Num(id)) {
		return namespace.Entry{}, fault.Newf(fs.ErrNotExist, "the file needs no conversion")
	}
	file, _, err := namespace.Find(v, id)
	return file, cmp.Or(err, checkNoWriter(v, id), checkNoFeeders(v, id))
}

// numbered returns the file that an admin's job means by a mount.FilePath, or else 0. Without a
// federation there is no router to read those.
func numbered(who auth.Identity, p string) (file uint64) {
	if who.Admin && who.Role == auth.Job {
		_, file = mount.ParseFilePath(p)
	}
	return file
}

// beginConversion is beginRecoding with the file's own coding and block size.
func (m *Manager) beginConversion(ctx context.Context, id uint64) (*wire.Opened, error) {
	who := auth.Caller(ctx)
	who.Federated = false // it may lie outside the federation
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Opened, error) {
		file, err := convertible(tx.View, id)
		if err != nil {
			return nil, err
		}
		like := &record.Inode{Coding: file.Coding, Replicas: file.Replicas, BlockSize: file.BlockSize}
		return grantRecoding(tx, who, file, like, &record.Lease{Recodes: id, Converts: true})
	})
}
