package journal

import (
	"errors"
	"fmt"
	"log/slog"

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
	db *pebble.DB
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
	return &Store{db}, nil
}

// Close closes the store. No Journal may be using it.
func (s *Store) Close() error { return s.db.Close() }

// applied returns the index of the last entry that the store reflects.
func (s *Store) applied() (uint64, error) {
	v := View{r: s.db}
	return v.Number(appliedKey), v.err
}

// apply makes b, which ends at the given entry, visible. It does not sync:
// what a crash takes from the store is still in the log.
func (s *Store) apply(b *pebble.Batch, index uint64) error {
	value, err := proto.Marshal(&record.Number{Value: index})
	if err != nil {
		return err
	}
	if err := b.Set(appliedKey, value, nil); err != nil {
		return err
	}
	return b.Commit(pebble.NoSync)
}

// sync makes all that has been applied durable.
func (s *Store) sync() error { return s.db.LogData(nil, pebble.Sync) }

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
