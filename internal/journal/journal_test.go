package journal_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

func count(t *testing.T, j *journal.Journal) (n uint64) {
	t.Helper()
	err := j.View(func(v *journal.View) error {
		n = v.Number(record.Counters.Str("n"))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func increment(tx *journal.Tx) error {
	tx.Next("n")
	return nil
}

func TestFailedUpdatesLeaveNoTraceAmongOthers(t *testing.T) {
	j := journaltest.New(t)
	refused := errors.New("refused")
	var wg sync.WaitGroup
	hooks := 0
	for i := range 200 {
		wg.Go(func() {
			var want error
			if i%2 == 0 {
				want = refused
			}
			err := j.Update(t.Context(), func(tx *journal.Tx) error {
				tx.Next("n")
				tx.OnCommit(func() { hooks++ })
				return want
			})
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
	wg.Wait()
	if n := count(t, j); n != 100 || hooks != 100 {
		t.Errorf("count %d and %d hooks, want 100 of each", n, hooks)
	}
}

func TestPowerLossAfterTrimming(t *testing.T) {
	fs, log := vfs.NewCrashableMem(), new(journaltest.Log)
	j, stop := journaltest.Start(t, fs, log)
	const n = 5000
	for range n {
		if err := j.Update(t.Context(), increment); err != nil {
			t.Fatal(err)
		}
	}
	crashed := fs.CrashClone(vfs.CrashCloneCfg{})
	stop()
	if first, _, _ := log.Bounds(t.Context()); first == 1 {
		t.Error("the log was never trimmed")
	}
	j, stop = journaltest.Start(t, crashed, log)
	defer stop()
	if got := count(t, j); got != n {
		t.Errorf("count is %d after the crash, want %d", got, n)
	}
}

type failingLog struct {
	*journaltest.Log
	from uint64
}

func (l failingLog) Append(ctx context.Context, index uint64, entry []byte) error {
	if index >= l.from {
		return errors.New("deposed")
	}
	return l.Log.Append(ctx, index, entry)
}

func TestLargeUpdateIsWholeOrAbsent(t *testing.T) {
	big := &record.Text{Text: bytes.Repeat([]byte("x"), 3<<20)}
	write := func(tx *journal.Tx) error {
		tx.Next("n")
		tx.Put(record.Logs, big)
		return nil
	}
	log := new(journaltest.Log)
	j, stop := journaltest.Start(t, vfs.NewMem(), failingLog{log, 3})
	if err := j.Update(t.Context(), write); !errors.Is(err, journal.ErrEnded) {
		t.Errorf("update with a failing log: %v", err)
	}
	if err := j.Update(t.Context(), increment); !errors.Is(err, journal.ErrEnded) {
		t.Errorf("update after the log failed: %v", err)
	}
	stop()

	j, stop = journaltest.Start(t, vfs.NewMem(), log)
	if n := count(t, j); n != 0 {
		t.Errorf("half an update was applied: count %d", n)
	}
	if err := j.Update(t.Context(), write); err != nil {
		t.Fatal(err)
	}
	stop()

	j, stop = journaltest.Start(t, vfs.NewMem(), log)
	defer stop()
	var got record.Text
	err := j.View(func(v *journal.View) error {
		v.Get(record.Logs, &got)
		return nil
	})
	if n := count(t, j); err != nil || n != 1 || !bytes.Equal(got.Text, big.Text) {
		t.Errorf("replayed count %d and %d bytes, %v", n, len(got.Text), err)
	}
}

func TestStoreAndLogMustMatch(t *testing.T) {
	fs, log := vfs.NewMem(), new(journaltest.Log)
	j, stop := journaltest.Start(t, fs, log)
	for range 3 {
		if err := j.Update(t.Context(), increment); err != nil {
			t.Fatal(err)
		}
	}
	stop()
	if err := log.Trim(t.Context(), journal.Position{Index: 3}); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		fs  vfs.FS
		log journal.Log
	}{
		"journal ends at 0":   {fs, new(journaltest.Log)},
		"journal starts at 3": {vfs.NewMem(), log},
	} {
		store, err := journal.OpenStore(c.fs, "", slog.Default())
		if err != nil {
			t.Fatal(err)
		}
		if _, err := journal.Open(t.Context(), store, c.log); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("got %v, want %q", err, name)
		}
		if err := store.Close(); err != nil {
			t.Error(err)
		}
	}
}

func TestOnceAcrossTermsAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := new(journaltest.Log)
		j, stop := journaltest.Start(t, vfs.NewMem(), log)
		expect := func(user, id string, want uint64) {
			t.Helper()
			got, err := journal.Once(journal.WithCall(t.Context(), user, id), j, func(tx *journal.Tx) (*record.Number, error) {
				return &record.Number{Value: tx.Next("n")}, nil
			})
			if err != nil || got.Value != want {
				t.Errorf("call %s of %s: got %v, %v; want %d", id, user, got, err, want)
			}
		}
		expect("etl", "a", 1)
		expect("etl", "a", 1)
		expect("web", "a", 2)
		stop()

		j, stop = journaltest.Start(t, vfs.NewMem(), log)
		defer stop()
		time.Sleep(11 * time.Minute)
		expect("etl", "b", 3)
		expect("etl", "a", 1)
		time.Sleep(11 * time.Minute)
		expect("etl", "c", 4)
		expect("etl", "b", 3)
		expect("etl", "a", 5) // forgotten by now
	})
}

func TestAnUpdateThatPanicsOnlyFails(t *testing.T) {
	j := journaltest.New(t)
	err := j.Update(t.Context(), func(tx *journal.Tx) error {
		tx.Next("n")
		panic("malformed")
	})
	if later := j.Update(t.Context(), increment); err == nil || later != nil || count(t, j) != 1 {
		t.Errorf("got %v, then %v and the count %d", err, later, count(t, j))
	}
}
