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
	f.Add(batch[:3], batch[3:], []byte("\x08\x01"))
	f.Fuzz(func(t *testing.T, head, tail, raw []byte) {
		// Two entries with the right sums, so that their batch is decoded, and one of any bytes.
		first, at := journal.Position{}.Seal(&record.Entry{First: true, Part: head})
		last, _ := at.Seal(&record.Entry{Last: true, Part: tail})
		log, store := new(journaltest.Log), openStore(t, vfs.NewMem(), "state")
		for i, entry := range [][]byte{first, last, raw} {
			if err := log.Append(t.Context(), uint64(i+1), entry); err != nil {
				t.Fatal(err)
			}
		}
		_, err := store.Follow(t.Context(), log)
		refused := errors.Is(err, journal.ErrUnreadable) || errors.Is(err, journal.ErrDiverged) || errors.Is(err, journal.ErrBehind)
		if applied := store.Applied().Index; !refused || applied != 0 && applied != 2 {
			t.Fatalf("it applied up to %d, with error %v", applied, err)
		}
	})
}
