package journal

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// The ways in which a store cannot follow a log.
var (
	ErrBehind     = errors.New("the journal has been trimmed past this server's state")
	ErrAhead      = errors.New("this server's state is newer than the journal")
	ErrUnreadable = errors.New("the journal cannot be read")
)

// entryWeight is what an entry costs to keep, besides its bytes.
const entryWeight = 8 << 10

// A Position is a place in the log. It is the same on every server.
type Position struct {
	Index  uint64
	Weight uint64 // of all entries up to Index
}

func (p Position) after(entry []byte) Position {
	return Position{p.Index + 1, p.Weight + entryWeight + uint64(len(entry))}
}

// Follow applies the entries that s lacks. It returns the log's end, which lies
// past the store's position if the last batch is not all there.
func (s *Store) Follow(ctx context.Context, log Source) (Position, error) {
	at := s.Applied()
	first, last, err := log.Bounds(ctx)
	switch {
	case err != nil:
		return at, err
	case at.Index > last:
		return at, fmt.Errorf("%w: the state has entry %d but the journal ends at %d", ErrAhead, at.Index, last)
	case at.Index+1 < first:
		return at, fmt.Errorf("%w: the state ends at entry %d but the journal starts at %d", ErrBehind, at.Index, first)
	}

	var batch []byte
	for at.Index < last {
		entries, err := log.Read(ctx, at.Index+1)
		if err != nil {
			return at, err
		}
		for _, entry := range entries {
			at = at.after(entry)
			if batch, err = s.take(batch, entry, at); err != nil {
				return at, fmt.Errorf("%w: entry %d: %w", ErrUnreadable, at.Index, err)
			}
		}
	}
	return at, nil
}

// take adds an entry to the batch that is being gathered, and applies that if
// the entry is its last.
func (s *Store) take(batch, entry []byte, at Position) ([]byte, error) {
	var e record.Entry
	if err := proto.Unmarshal(entry, &e); err != nil {
		return nil, err
	}
	if e.Format > record.Format {
		return nil, fmt.Errorf("it has format %d, from a newer release; this one reads up to %d", e.Format, record.Format)
	}
	if e.First {
		batch = nil // what was gathered was cut short, and never acknowledged
	}
	if batch = append(batch, e.Part...); !e.Last {
		return batch, nil
	}
	var edits record.Batch
	if err := proto.Unmarshal(batch, &edits); err != nil {
		return nil, err
	}
	b := s.db.NewBatch()
	err := stage(b, edits.Edits...)
	if err == nil {
		err = s.apply(b, at)
	}
	return nil, errors.Join(err, b.Close())
}
