package journal

import (
	"context"
	"errors"
	"fmt"
	"hash/crc64"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// The ways in which a store cannot follow a log.
var (
	ErrBehind     = errors.New("the journal has been trimmed past this server's state")
	ErrAhead      = errors.New("this server's state is newer than the journal")
	ErrDiverged   = errors.New("the journal is damaged, or has another history than this server's state")
	ErrUnreadable = errors.New("the journal cannot be read")
)

// entryWeight is what an entry costs to keep, besides its bytes.
const entryWeight = 8 << 10

// A Position is a place in the log. It is the same on every server.
type Position struct {
	Index  uint64
	Weight uint64 // of all entries up to Index
	Sum    uint64 // likewise
}

var sumTable = crc64.MakeTable(crc64.ECMA)

func (p Position) after(e *record.Entry) Position {
	sum := crc64.Update(p.Sum, sumTable, fmt.Append(nil, e.First, e.Last))
	return Position{p.Index + 1, p.Weight + entryWeight + uint64(len(e.Part)), crc64.Update(sum, sumTable, e.Part)}
}

// Seal encodes e as the entry that follows p, and returns its position.
func (p Position) Seal(e *record.Entry) ([]byte, Position) {
	at := p.after(e)
	e.Format, e.Sum = record.Format, at.Sum
	entry, _ := proto.Marshal(e) // numbers and bytes always encode
	return entry, at
}

// Marker returns the entry at p of a log that starts there.
func (p Position) Marker() []byte {
	entry, _ := proto.Marshal(&record.Entry{Format: record.Format, Sum: p.Sum}) // numbers always encode
	return entry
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
			e, err := decode(entry, at.Index+1)
			switch {
			case err != nil:
				return at, err
			case len(e.Part) == 0:
				return at, fmt.Errorf("%w: the state ends at entry %d, before the journal's start", ErrBehind, at.Index)
			}
			if at = at.after(e); at.Sum != e.Sum {
				return at, fmt.Errorf("%w, at entry %d", ErrDiverged, at.Index)
			}
			if e.First {
				batch = nil // what was gathered was cut short, and never acknowledged
			}
			if batch = append(batch, e.Part...); !e.Last {
				continue
			}
			if err := s.applyEncoded(batch, at); err != nil {
				return at, fmt.Errorf("%w: entry %d: %w", ErrUnreadable, at.Index, err)
			}
		}
	}
	return at, nil
}

// checkEnd makes sure that a log that ends at the same index as a state has the same history.
func checkEnd(ctx context.Context, log Source, at Position) error {
	if at.Index == 0 {
		return nil
	}
	entries, err := log.Read(ctx, at.Index)
	if err != nil {
		return err
	}
	e, err := decode(entries[0], at.Index)
	if err == nil && e.Sum != at.Sum {
		err = fmt.Errorf("%w, at entry %d", ErrDiverged, at.Index)
	}
	return err
}

func decode(entry []byte, index uint64) (*record.Entry, error) {
	e := new(record.Entry)
	if err := proto.Unmarshal(entry, e); err != nil {
		return nil, fmt.Errorf("%w, at entry %d: %w", ErrDiverged, index, err)
	}
	if e.Format > record.Format {
		return nil, fmt.Errorf("%w: entry %d has format %d, from a newer release; this one reads up to %d", ErrUnreadable, index, e.Format, record.Format)
	}
	return e, nil
}

func (s *Store) applyEncoded(batch []byte, at Position) error {
	var edits record.Batch
	if err := proto.Unmarshal(batch, &edits); err != nil {
		return err
	}
	b := s.db.NewBatch()
	err := stage(b, edits.Edits...)
	if err == nil {
		err = s.apply(b, at)
	}
	return errors.Join(err, b.Close())
}
