package journal_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

func openStore(t *testing.T, fs vfs.FS, dir string) *journal.Store {
	store, err := journal.OpenStore(fs, dir, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// A slowLog shows only its first entries.
type slowLog struct {
	*journaltest.Log
	shown uint64
}

func (l slowLog) Bounds(context.Context) (first, last uint64, err error) { return 1, l.shown, nil }

func (l slowLog) Read(ctx context.Context, index uint64) ([][]byte, error) {
	entries, err := l.Log.Read(ctx, index)
	return entries[:1], err
}

func TestAFollowerAppliesWholeUpdatesOnly(t *testing.T) {
	log := new(journaltest.Log)
	j, stop := journaltest.Start(t, vfs.NewMem(), log)
	for _, size := range []int{0, 5 << 19, 0} {
		err := j.Update(t.Context(), func(tx *journal.Tx) error {
			tx.Put(record.Logs, &record.Text{Text: make([]byte, size)})
			return increment(tx)
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	stop()

	fs := vfs.NewMem()
	stepwise, atOnce := openStore(t, fs, "stepwise"), openStore(t, fs, "at once")
	for i, want := range []uint64{1, 1, 1, 4, 5} {
		if _, err := stepwise.Follow(t.Context(), slowLog{log, uint64(i + 1)}); err != nil || stepwise.Applied().Index != want {
			t.Fatalf("with %d entries the follower is at %+v, %v", i+1, stepwise.Applied(), err)
		}
	}
	if _, err := atOnce.Follow(t.Context(), log); err != nil || atOnce.Applied() != stepwise.Applied() {
		t.Errorf("two followers are at %+v and %+v, %v", atOnce.Applied(), stepwise.Applied(), err)
	}
	if at := stepwise.Durable(); at.Index != 0 {
		t.Errorf("without a sync, %+v counts as durable", at)
	}

	// A checkpoint needs no sync, and can lead.
	if err := stepwise.Checkpoint("copy"); err != nil {
		t.Fatal(err)
	}
	copied := openStore(t, fs, "copy")
	if copied.Durable() != stepwise.Applied() {
		t.Errorf("the checkpoint is at %+v", copied.Durable())
	}
	j, err := journal.Open(t.Context(), copied, log)
	if err != nil || count(t, j) != 3 {
		t.Errorf("the checkpoint does not hold three updates: %v", err)
	}
}

func TestAStateFollowsOnlyItsOwnHistory(t *testing.T) {
	history := func(values ...uint64) *journaltest.Log {
		log := new(journaltest.Log)
		j, stop := journaltest.Start(t, vfs.NewMem(), log)
		defer stop()
		for _, v := range values {
			if err := j.Update(t.Context(), func(tx *journal.Tx) error { tx.Put(record.Logs, &record.Number{Value: v}); return nil }); err != nil {
				t.Fatal(err)
			}
		}
		return log
	}
	damaged := history(1, 2, 0x33)
	entries, _ := damaged.Read(t.Context(), 3)
	entries[0][bytes.IndexByte(entries[0], 0x33)] ^= 1
	for name, c := range map[string]struct {
		log  journal.Log
		want error
	}{
		"its own":                 {history(1, 2, 3), nil},
		"another that is longer":  {history(1, 7, 3), journal.ErrDiverged},
		"another that is as long": {history(1, 7), journal.ErrDiverged},
		"its own, damaged":        {damaged, journal.ErrDiverged},
	} {
		store := openStore(t, vfs.NewMem(), "")
		if _, err := store.Follow(t.Context(), history(1, 2)); err != nil {
			t.Fatal(err)
		}
		if _, err := journal.Open(t.Context(), store, c.log); !errors.Is(err, c.want) || err != nil && store.Applied().Index != 2 {
			t.Errorf("%s: got %v at entry %d", name, err, store.Applied().Index)
		}
	}
}

func TestAMarkerStandsForNoEntry(t *testing.T) {
	log := new(journaltest.Log)
	err := log.Append(t.Context(), 1, journal.Position{Index: 1}.Marker())
	if _, behind := openStore(t, vfs.NewMem(), "").Follow(t.Context(), log); err != nil || !errors.Is(behind, journal.ErrBehind) {
		t.Errorf("got %v, %v", err, behind)
	}
}

func TestRepliesOutlastALeaderWithAnotherClock(t *testing.T) {
	fs, log, runs := vfs.NewMem(), new(journaltest.Log), 0
	for _, id := range []string{"a", "b", "c", "a"} {
		j, stop := journaltest.Start(t, fs, log)
		err := j.Update(t.Context(), func(tx *journal.Tx) error {
			tx.Put(record.Counters.Str("reply period began"), &record.Number{Value: uint64(time.Now().Add(time.Hour).Unix())})
			return nil
		})
		_, once := journal.Once(journal.WithCall(t.Context(), "etl", id), j, func(*journal.Tx) (*record.Mark, error) {
			runs++
			return &record.Mark{}, nil
		})
		if stop(); err != nil || once != nil {
			t.Fatal(err, once)
		}
	}
	if runs != 3 {
		t.Errorf("three calls ran %d times", runs)
	}
}
