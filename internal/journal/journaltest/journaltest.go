// Package journaltest runs journals in memory, for tests.
package journaltest

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/journal"
)

// New returns an empty journal that runs until the test ends.
func New(t testing.TB) *journal.Journal {
	j, stop := Start(t, vfs.NewMem(), new(Log))
	t.Cleanup(stop)
	return j
}

// Start runs a journal over log and the store in fs, until stop is called.
func Start(t testing.TB, fs vfs.FS, log journal.Log) (j *journal.Journal, stop func()) {
	t.Helper()
	store, err := journal.OpenStore(fs, "", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	if j, err = journal.Open(ctx, store, log); err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(func() { _ = j.Run(ctx) }) // a failed log shows in every Update
	return j, sync.OnceFunc(func() {
		cancel()
		running.Wait()
		if err := store.Close(); err != nil {
			t.Error(err)
		}
	})
}

// Log is a journal.Log in memory. The zero value is empty.
type Log struct {
	trimmed uint64
	entries [][]byte
}

// Bounds implements journal.Log.
func (l *Log) Bounds(context.Context) (first, last uint64, err error) {
	if len(l.entries) == 0 {
		return 0, 0, nil
	}
	return l.trimmed + 1, l.trimmed + uint64(len(l.entries)), nil
}

// Read implements journal.Log.
func (l *Log) Read(_ context.Context, index uint64) ([][]byte, error) {
	return l.entries[index-l.trimmed-1:], nil
}

// Append implements journal.Log.
func (l *Log) Append(_ context.Context, index uint64, entry []byte) error {
	if next := l.trimmed + uint64(len(l.entries)) + 1; index != next {
		return fmt.Errorf("append at %d, but %d is next", index, next)
	}
	l.entries = append(l.entries, entry)
	return nil
}

// Trim implements journal.Log.
func (l *Log) Trim(_ context.Context, before journal.Position) error {
	for l.trimmed+1 < before.Index {
		l.trimmed++
		l.entries = l.entries[1:]
	}
	return nil
}
