package manager

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func TestLargeJobsMakeShortPages(t *testing.T) {
	m, ctx := &Manager{Config: Config{Journal: journaltest.New(t)}}, auth.NewContext(t.Context(), auth.Admin)
	err := m.Journal.Update(ctx, func(tx *journal.Tx) error {
		for number := range uint64(3) {
			tx.Put(record.Jobs.Num(1+number), &record.Job{Stages: slices.Repeat([]*record.Stage{{Output: strings.Repeat("x", 4096)}}, 200)})
		}
		return nil
	})
	first, errFirst := m.List(ctx, &wire.ListJobsRequest{})
	last, errLast := m.List(ctx, &wire.ListJobsRequest{After: "job-2"})
	if err := errors.Join(err, errFirst, errLast); err != nil || len(first.Jobs) != 2 || !first.More || len(last.Jobs) != 1 || last.More {
		t.Errorf("got pages of %d and %d jobs, and error %v", len(first.Jobs), len(last.Jobs), err)
	}
}
