package journal_test

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

func FuzzFollow(f *testing.F) {
	batch, _ := proto.Marshal(&record.Batch{Edits: []*record.Edit{
		{Op: record.Edit_SET, Key: []byte("a"), Value: []byte("1")}, {Op: record.Edit_DELETE_RANGE, Key: []byte("a"), Value: []byte("b")},
	}})
	first, _ := proto.Marshal(&record.Entry{Format: record.Format, First: true, Part: batch[:3]})
	last, _ := proto.Marshal(&record.Entry{Format: record.Format, Last: true, Part: batch[3:]})
	f.Add(first, last)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		log, store := new(journaltest.Log), openStore(t, vfs.NewMem(), "state")
		if err := errors.Join(log.Append(t.Context(), 1, first), log.Append(t.Context(), 2, second)); err != nil {
			t.Fatal(err)
		}
		end, err := store.Follow(t.Context(), log)
		if applied := store.Applied().Index; err == nil && end.Index != 2 || err != nil && (!errors.Is(err, journal.ErrUnreadable) || applied >= end.Index) {
			t.Fatalf("it read up to %d and applied up to %d, with error %v", end.Index, applied, err)
		}
	})
}
