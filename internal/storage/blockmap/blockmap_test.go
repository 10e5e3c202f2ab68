package blockmap

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

// releases records the nodes that are released.
type releases []uint64

func (*releases) Changed(uint64, *record.Block) {}
func (r *releases) Released(_, node uint64)     { *r = append(*r, node) }

func update(t *testing.T, j *journal.Journal, do func(*journal.Tx)) {
	t.Helper()
	if err := j.Update(t.Context(), func(tx *journal.Tx) error { do(tx); return nil }); err != nil {
		t.Fatal(err)
	}
}

// comeAndGo adds a block and removes it.
func comeAndGo(t *testing.T, j *journal.Journal) (id, gen uint64) {
	e := Extent{Block: new(record.Block)}
	update(t, j, func(tx *journal.Tx) {
		Add(tx, new(releases), &e)
		Remove(tx, new(releases), e)
		gen = NextGen(tx)
	})
	return e.ID, gen
}

func expectIssued(t *testing.T, j *journal.Journal, want bool, ids ...uint64) {
	t.Helper()
	update(t, j, func(tx *journal.Tx) {
		for _, id := range ids {
			if Issued(tx.View, id) != want {
				t.Errorf("Issued(%d) is %v", id, !want)
			}
		}
	})
}

func TestIssuedAcrossTerms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j := journaltest.New(t)
		var ids, gens []uint64
		for _, pause := range []time.Duration{0, 0, time.Second, 0, time.Hour} {
			time.Sleep(pause)
			update(t, j, BeginTerm) // one that issues nothing
			time.Sleep(pause)
			update(t, j, BeginTerm)
			id, gen := comeAndGo(t, j)
			if len(ids) > 0 && (id <= slices.Max(ids) || gen <= slices.Max(gens)) {
				t.Fatalf("block %d and generation %d follow %v and %v", id, gen, ids, gens)
			}
			ids, gens = append(ids, id), append(gens, gen)
		}
		expectIssued(t, j, true, ids...)
		expectIssued(t, j, false, 0, ids[0]-1, ids[1]+1, ids[2]-1, ids[4]+1)
	})
}

func TestOldCopyOfTheState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// With the clock standing still, the same steps make the same state.
		original, old := journaltest.New(t), journaltest.New(t)
		update(t, original, BeginTerm)
		update(t, old, BeginTerm)
		shared, _ := comeAndGo(t, original)
		comeAndGo(t, old)

		sameTerm, _ := comeAndGo(t, original)
		time.Sleep(time.Millisecond)
		update(t, original, BeginTerm)
		nextTerm, lastGen := comeAndGo(t, original)

		time.Sleep(time.Millisecond)
		update(t, old, BeginTerm)
		id, gen := comeAndGo(t, old)
		if id <= nextTerm || gen <= lastGen {
			t.Errorf("the copy issued block %d and generation %d after the original's %d and %d", id, gen, nextTerm, lastGen)
		}
		expectIssued(t, old, true, shared, id)
		expectIssued(t, old, false, sameTerm, nextTerm)
		expectIssued(t, journaltest.New(t), false, shared)
	})
}

func TestHoldingsFollowTheRecord(t *testing.T) {
	j := journaltest.New(t)
	for _, step := range []struct {
		block             *record.Block
		holders, released []uint64
	}{
		{&record.Block{Pending: &record.Pending{Nodes: []uint64{1, 2, 3}}}, []uint64{1, 2, 3}, nil},
		{&record.Block{Nodes: []uint64{1, 4}, Damaged: []uint64{2}}, []uint64{1, 2, 4}, []uint64{3}},
		{nil, nil, []uint64{1, 2, 4}},
	} {
		var released releases
		var holders []uint64
		update(t, j, func(tx *journal.Tx) {
			Put(tx, &released, 7, step.block)
			for node := range uint64(6) {
				if slices.Contains(slices.Collect(HeldBy(tx.View, node)), 7) {
					holders = append(holders, node)
				}
			}
		})
		if !slices.Equal(holders, step.holders) || !slices.Equal(released, step.released) {
			t.Errorf("%v is held by %v and released %v, want %v and %v", step.block, holders, released, step.holders, step.released)
		}
	}
}
