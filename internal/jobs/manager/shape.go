package manager

import (
	"cmp"

	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// A stage that leaves its tasks to the data gets one for each leastShare that its
// producers have stored, up to its partitions. A sort is not held to those, and gets
// more rather than give one over mostShare.
const leastShare, mostShare = 16 << 20, 256 << 20

// A shape says how a stage's tasks share out what it reads of a shuffle or a sort.
// It never changes once the stage has had an attempt.
type shape struct {
	unsized, flexible bool
	tasks, partitions int
	bounds            [][]byte // between the tasks of a sort
}

func (d *driver) loadShape(v *journal.View, s *stage, rec *record.Stage) shape {
	bounds := new(record.Keys)
	v.Get(d.key(record.Bounds, s), bounds)
	return shape{rec.Unsized, rec.Flexible, int(rec.Tasks), int(rec.Partitions), bounds.Keys}
}

// saveSamples records what an attempt has stored for the stages that are yet to be sized.
func (d *driver) saveSamples(tx *journal.Tx, job *record.Job, t *try, stored []*wire.Stored) {
	for i, k := range d.layout.sinks(t.stage.index) {
		if k.shuffled() && job.Stages[k.to].Unsized && i < len(stored) {
			key := d.key(record.Samples, d.stages[k.to]).Num(uint64(t.stage.index)).Num(uint64(t.index))
			tx.Put(key, &record.Keys{Keys: stored[i].Samples, Bytes: stored[i].Bytes})
		}
	}
}

// size gives a stage its tasks, now that its producers are done.
func (d *driver) size(s *stage) error {
	var samples []shuffle.Sample
	var total int64
	err := d.Journal.View(func(v *journal.View) error {
		for _, sample := range journal.Scan[record.Keys](v, d.key(record.Samples, s)) {
			samples, total = append(samples, shuffle.Sample{Keys: sample.Keys, Bytes: sample.Bytes}), total+sample.Bytes
		}
		return nil
	})
	if s.shape.unsized = false; s.shape.flexible {
		s.shape.tasks = tasksFor(total, cmp.Or(s.SQL.GetSlice(), leastShare), s.shape.partitions, s.Edge)
	}
	if s.Edge == spec.Sort {
		s.shape.bounds = shuffle.Bounds(samples, s.shape.tasks)
	}
	for index := range s.shape.tasks {
		d.graph.Add(s.task(index))
	}
	d.graph.Close(s.index)
	return err
}

func tasksFor(bytes, least int64, partitions int, edge spec.Edge) int {
	tasks := int(min(max(ceilDiv(bytes, least), 1), int64(partitions)))
	if edge == spec.Sort {
		return max(tasks, int(min(ceilDiv(bytes, mostShare), spec.MaxTasks)))
	}
	return partitions / (partitions / tasks) // so that they have about as many each
}

// saveShape journals a stage's shape along with its first attempt.
func (d *driver) saveShape(tx *journal.Tx, job *record.Job, s *stage) {
	if rec := job.Stages[s.index]; rec.Unsized {
		rec.Unsized, rec.Tasks = false, uint32(s.shape.tasks)
		tx.Put(d.key(record.Bounds, s), &record.Keys{Keys: s.shape.bounds})
		deleteAll(tx, d.key(record.Samples, s))
	}
}

// share returns what one task reads of each file.
func (s shape) share(task int, edge spec.Edge) *wire.Share {
	if edge == spec.Shuffle {
		first, end := task*s.partitions/s.tasks, (task+1)*s.partitions/s.tasks
		return &wire.Share{First: uint32(first), Partitions: uint32(end - first)}
	}
	share := new(wire.Share)
	if task > 0 {
		share.Low = s.bounds[task-1]
	}
	if task < len(s.bounds) {
		share.High = append([]byte{}, s.bounds[task]...) // not nil, even if it is empty
	}
	return share
}
