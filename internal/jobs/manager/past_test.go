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
			rememberRun(tx, lastRunKey(job), &record.LastRun{Job: uint64(n)}, maxLastRuns)
		}
		for _, left := range [][]int{{0, 1, 3}, {0, 1}, {0}, {0}} {
			forgetOldest(tx)
			for n, job := range jobs {
				for _, key := range keysOf(uint64(n)) {
					if tx.Has(key) != slices.Contains(left, n) {
						t.Errorf("when jobs %v should be left, job %d is in table %c: %t", left, n, key[0], tx.Has(key))
					}
				}
				if !tx.Has(lastRunKey(job)) {
					t.Errorf("when jobs %v should be left, %q has no last run", left, job.Name)
				}
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestNamesThatStillRunOutlastOthers(t *testing.T) {
	err := journaltest.New(t).Update(t.Context(), func(tx *journal.Tx) error {
		for n, name := range []string{"daily", "a", "often", "often", "often", "daily", "b", "often", "c", "daily", "daily"} {
			rememberRun(tx, record.LastRuns.Str(name), &record.LastRun{Job: uint64(n)}, 3)
			if n >= 6 && tx.Has(record.LastRuns.Str("a")) || n < 8 && !tx.Has(record.LastRuns.Str("daily")) {
				t.Errorf("the wrong name is forgotten after job %d", n)
			}
		}
		var names, places []string
		for key := range journal.Scan[record.LastRun](tx.View, record.LastRuns) {
			names = append(names, key.StrAfter(record.LastRuns))
		}
		for _, place := range journal.Scan[record.Text](tx.View, record.RunOrder) {
			places = append(places, record.Key(place.Text).StrAfter(record.LastRuns))
		}
		if !slices.Equal(names, []string{"c", "daily", "often"}) || !slices.Equal(places, []string{"often", "c", "daily"}) {
			t.Errorf("remembered %v, in the order %v", names, places)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
