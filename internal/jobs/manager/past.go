package manager

import (
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
)

// maxLastRuns bounds the names whose last run is remembered. That outlasts the
// job itself, or a daily job on a busy cluster would never have one.
const maxLastRuns = 10000

// recordRun tells the scheduler of a job, if it has succeeded.
func (m *Manager) recordRun(job *record.Job) {
	if job.CoreSeconds > 0 {
		m.Scheduler.RecordRun(scheduler.Run{Took: time.Duration(job.Finished - job.Started), CoreSeconds: job.CoreSeconds})
	}
}

// rememberRun replaces a name's last run. Beyond limit, each new name displaces
// the one whose last run is the oldest.
func rememberRun(tx *journal.Tx, key record.Key, run *record.LastRun, limit uint64) {
	if last := new(record.LastRun); tx.Get(key, last) && tx.Has(record.RunOrder.Num(last.Job)) {
		tx.Delete(record.RunOrder.Num(last.Job))
	} else if tx.Next("job name") > limit {
		for place, oldest := range journal.Scan[record.Text](tx.View, record.RunOrder) {
			tx.Delete(oldest.Text)
			tx.Delete(place)
			break
		}
	}
	tx.Put(key, run)
	tx.Put(record.RunOrder.Num(run.Job), &record.Text{Text: key})
}

func lastRunKey(job *record.Job) record.Key { return record.LastRuns.Str(job.Owner).Str(job.Name) }

const endedCounter = "ended job"

// countEnded makes room for one more job that has ended.
func countEnded(tx *journal.Tx) {
	if tx.Next(endedCounter) > maxEnded {
		forgetOldest(tx)
	}
}

// forgetOldest drops the job that ended first. The one submitted first may have
// ended only now, with its owner waiting to hear of it.
func forgetOldest(tx *journal.Tx) {
	var number uint64
	var oldest *record.Job
	for key, job := range journal.Scan[record.Job](tx.View, record.Jobs) {
		if ended(job) && (oldest == nil || job.Finished < oldest.Finished) {
			number, oldest = key.NumAfter(record.Jobs), job
		}
	}
	if oldest != nil {
		forget(tx, number)
	}
}

// forgetEarly drops a job that has ended, if it is still there, and so leaves room for another.
func forgetEarly(tx *journal.Tx, number uint64) {
	if key := record.Counters.Str(endedCounter); tx.Has(record.Jobs.Num(number)) {
		tx.Put(key, &record.Number{Value: min(tx.Number(key), maxEnded) - 1})
		forget(tx, number)
	}
}

func forget(tx *journal.Tx, number uint64) {
	tx.Delete(record.Jobs.Num(number))
	tx.Delete(record.Specs.Num(number))
	tx.Delete(record.Plans.Num(number))
	deleteAll(tx, record.Attempts.Num(number))
	deleteAll(tx, record.Enclosed.Num(number))
	deleteAll(tx, record.Logs.Num(number))
	deleteAll(tx, record.Totals.Num(number))
}

func deleteAll(tx *journal.Tx, prefix record.Key) { tx.DeleteRange(prefix, prefix.End()) }
