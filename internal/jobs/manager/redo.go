package manager

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

// awayLimit is how long a job waits for the silent nodes that hold the only copies of
// a task's output. Making it again is then likely to be quicker than their return.
const awayLimit = 20 * time.Second

// A complaint is of a file that an attempt, begun at some time, could not read.
type complaint struct {
	path  string
	began int64
}

// dataAtRisk reports whether a node has gone, or has been gone for awayLimit, since
// the last look.
func (d *driver) dataAtRisk() bool {
	lost := *d.lostAt.Load()
	overdue := lost.Add(awayLimit)
	return d.scanned.Before(lost) || d.scanned.Before(overdue) && time.Now().After(overdue)
}

func (m *Manager) gone(n *inventory.Node) bool {
	return n.State != inventory.Live && time.Since(n.LastSeen) >= awayLimit && time.Since(m.opened) >= awayLimit
}

// redoLost has every task run again whose output is still needed and cannot be read:
// all at once, not as readers come to miss them.
func (d *driver) redoLost(complaints ...complaint) error {
	d.scanned = time.Now()
	// The last stage first, since a task that runs again needs its own input again.
	for _, s := range slices.Backward(d.stages) {
		lost := map[int]bool{}
		err := d.Journal.View(func(v *journal.View) error {
			for _, k := range d.layout.sinks(s.index) {
				if len(s.commits) == 0 || !k.leaves() && d.graph.Finished(k.to) {
					continue
				}
				unreadable := d.Files.Unreadable(v, k.parts(), d.gone)
				for index, c := range s.commits {
					// A reader that began earlier may have missed the file that this one replaced.
					missed := func(o complaint) bool { return o.path == k.part(index) && o.began >= c.at }
					if _, found := slices.BinarySearch(unreadable, k.name(index)); found || slices.ContainsFunc(complaints, missed) {
						lost[index] = true
					}
				}
			}
			return nil
		})
		if err == nil && len(lost) > 0 {
			err = d.redo(s, lost)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// repeatable reports whether running a stage's tasks again leaves the job's results in
// agreement. Where new rows would be drawn, it does not once any reader has used the old.
func (d *driver) repeatable(s *stage) bool {
	return !s.SQL.GetVolatile() || !slices.ContainsFunc(d.stages, func(reader *stage) bool {
		committing := slices.ContainsFunc(slices.Collect(maps.Keys(reader.tries)), func(t *try) bool { return len(t.taken) > 0 })
		return slices.Contains(reader.Sources(), s.index) && (len(reader.claimed) > 0 || committing)
	})
}

func (d *driver) redo(s *stage, lost map[int]bool) error {
	if !d.repeatable(s) {
		d.stop(fmt.Errorf("output of stage %q was lost after some was used, and would come out otherwise if made again, as with random() or a sample; run the script again", s.Name))
		return nil
	}
	indexes := slices.Sorted(maps.Keys(lost))
	err := d.update(d.term, func(tx *journal.Tx, job *record.Job) error {
		rec := job.Stages[s.index]
		for _, index := range indexes {
			a, split := new(record.Attempt), new(record.Split)
			tx.Get(d.attemptKey(s.commits[index].attempt), a)
			tx.Get(d.key(record.Splits, s).Num(uint64(index)), split)
			d.count(tx, s, a.Counters, -1)
			a.State, a.Error, a.Counters = record.Attempt_LOST, "its output was lost", nil
			tx.Put(d.attemptKey(s.commits[index].attempt), a)
			rec.Succeeded, rec.Failed, rec.StreamedBytes = rec.Succeeded-1, rec.Failed+1, rec.StreamedBytes-span.FromFlat(split.Spans).Len()
		}
		return nil
	})
	for _, index := range indexes {
		delete(s.commits, index)
		delete(s.claimed, index)
		d.graph.Lost(s.task(index))
		if s.redone[index]++; s.redone[index] > maxLosses {
			d.stop(fmt.Errorf("the output of task %d of stage %q was lost %d times", index, s.Name, s.redone[index]))
		}
	}
	// Its readers would wait in containers that it may need.
	for _, reader := range d.stages {
		for t := range reader.tries {
			if slices.Contains(reader.Side, s.index) || slices.Contains(reader.From, s.index) && (reader.Edge != spec.OneToOne || lost[t.index]) {
				t.cancel(errInputLost)
			}
		}
	}
	return err
}
