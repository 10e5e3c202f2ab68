package journal

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

var appliedKey = record.Counters.Str("applied")

// A Store is one server's copy of the state: the result of some prefix of the
// log. It outlives any one term of leadership.
type Store struct {
	db               *pebble.DB
	applied, durable atomic.Pointer[Position]
}

// OpenStore opens or makes the store in dir.
func OpenStore(fs vfs.FS, dir string, log *slog.Logger) (*Store, error) {
	opts := &pebble.Options{
		FS:                 fs,
		Logger:             pebbleLogger{log},
		FormatMajorVersion: pebble.FormatColumnarBlocks,
		CacheSize:          128 << 20,
		MemTableSize:       16 << 20,
	}
	// Creating a name first looks for it in vain.
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open state in %s: %w", dir, err)
	}
	s, v, at := &Store{db: db}, View{r: db}, new(record.Position)
	v.Get(appliedKey, at)
	s.applied.Store(&Position{at.Index, at.Weight, at.Sum})
	if err := errors.Join(v.err, s.Sync()); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close closes the store. No Journal may be using it.
func (s *Store) Close() error { return s.db.Close() }

// Applied returns the last entry that the store reflects.
func (s *Store) Applied() Position { return *s.applied.Load() }

// Get decodes the value under key, if there is one, into m.
func (s *Store) Get(key record.Key, m proto.Message) error {
	v := View{r: s.db}
	v.Get(key, m)
	return v.err
}

// Durable returns the last entry that the store is sure to reflect after a crash.
func (s *Store) Durable() Position { return *s.durable.Load() }

// Sync makes all that has been applied durable.
func (s *Store) Sync() error {
	at := s.applied.Load()
	if at == s.durable.Load() {
		return nil
	}
	if err := s.db.LogData(nil, pebble.Sync); err != nil {
		return err
	}
	s.durable.Store(at)
	return nil
}

// Checkpoint makes a new store in dir that holds all that has been applied. Most
// of its files are hard links.
func (s *Store) Checkpoint(dir string) error { return s.db.Checkpoint(dir, pebble.WithFlushedWAL()) }

// apply makes b, which ends at the given entry, visible. It does not sync:
// what a crash takes from the store is still in the log.
func (s *Store) apply(b *pebble.Batch, at Position) error {
	value, err := proto.Marshal(&record.Position{Index: at.Index, Weight: at.Weight, Sum: at.Sum})
	if err != nil {
		return err
	}
	if err := b.Set(appliedKey, value, nil); err != nil {
		return err
	}
	if err := b.Commit(pebble.NoSync); err != nil {
		return err
	}
	s.applied.Store(&at)
	return nil
}

func stage(b *pebble.Batch, edits ...*record.Edit) error {
	var err error
	for _, e := range edits {
		switch e.Op {
		case record.Edit_SET:
			err = b.Set(e.Key, e.Value, nil)
		case record.Edit_DELETE:
			err = b.Delete(e.Key, nil)
		case record.Edit_DELETE_RANGE:
			err = b.DeleteRange(e.Key, e.Value, nil)
		default:
			err = errors.New("an edit is of a kind that this release does not know")
		}
		if err != nil {
			break
		}
	}
	return err
}

type pebbleLogger struct{ log *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) { l.log.Debug(fmt.Sprintf(format, args...)) }

func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }

func (l pebbleLogger) Fatalf(format string, args ...any) {
	pebble.DefaultLogger.Fatalf(format, args...)
}
