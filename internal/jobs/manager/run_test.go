package manager

import (
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

func TestJobsAreForgottenWholeInTheOrderOfTheirEnds(t *testing.T) {
	jobs := []*record.Job{
		{Name: "running", State: record.Job_RUNNING},
		{Name: "long", State: record.Job_SUCCEEDED, Finished: 30},
		{Name: "daily", State: record.Job_SUCCEEDED, Finished: 10},
		{Name: "daily", State: record.Job_SUCCEEDED, Finished: 20},
	}
	keysOf := func(n uint64) []record.Key {
		return []record.Key{record.Jobs.Num(n), record.Specs.Num(n), record.Attempts.Num(n).Num(1), record.Logs.Num(n).Num(1).Num(0)}
	}
	err := journaltest.New(t).Update(t.Context(), func(tx *journal.Tx) error {
		for n, job := range jobs {
			for _, key := range keysOf(uint64(n)) {
				tx.Put(key, job)
			}
			tx.Put(lastRunKey(job), &record.LastRun{Job: uint64(n)})
		}
		for _, left := range [][]int{{0, 1, 3}, {0, 1}, {0}, {0}} {
			forgetOldest(tx)
			for n, job := range jobs {
				for _, key := range keysOf(uint64(n)) {
					if tx.Has(key) != slices.Contains(left, n) {
						t.Errorf("when jobs %v should be left, job %d is in table %c: %t", left, n, key[0], tx.Has(key))
					}
				}
				if want := slices.ContainsFunc(left, func(i int) bool { return jobs[i].Name == job.Name }); tx.Has(lastRunKey(job)) != want {
					t.Errorf("when jobs %v should be left, %q has a last run: %t", left, job.Name, !want)
				}
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
