package journal

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// replay applies the entries that store lacks, and returns the log's last index.
func replay(ctx context.Context, store *Store, log Log) (uint64, error) {
	applied, err := store.applied()
	if err != nil {
		return 0, err
	}
	first, last, err := log.Bounds(ctx)
	switch {
	case err != nil:
		return 0, err
	case applied > last:
		return 0, fmt.Errorf("the state has entry %d but the journal ends at %d; they must come from the same copy of the data folder", applied, last)
	case applied+1 < first:
		return 0, fmt.Errorf("the state ends at entry %d but the journal starts at %d; they must come from the same copy of the data folder", applied, first)
	}

	var batch []byte
	for index := applied + 1; index <= last; {
		entries, err := log.Read(ctx, index)
		if err != nil {
			return 0, err
		}
		for _, raw := range entries {
			var e record.Entry
			if err := proto.Unmarshal(raw, &e); err != nil {
				return 0, fmt.Errorf("entry %d: %w", index, err)
			}
			if e.Format > record.Format {
				return 0, fmt.Errorf("entry %d has format %d, from a newer release; this one reads up to %d", index, e.Format, record.Format)
			}
			if e.First {
				batch = nil // what was gathered was cut short, and never acknowledged
			}
			batch = append(batch, e.Part...)
			if e.Last {
				if err := applyEncoded(store, batch, index); err != nil {
					return 0, fmt.Errorf("entry %d: %w", index, err)
				}
			}
			index++
		}
	}
	// A server that restarts often must not carry its whole log along.
	if last == 0 {
		return 0, nil
	}
	if err := store.sync(); err != nil {
		return 0, err
	}
	if applied, err = store.applied(); err != nil {
		return 0, err
	}
	return last, log.Trim(ctx, applied)
}

func applyEncoded(store *Store, encoded []byte, index uint64) error {
	var edits record.Batch
	if err := proto.Unmarshal(encoded, &edits); err != nil {
		return err
	}
	b := store.db.NewBatch()
	err := stage(b, edits.Edits...)
	if err == nil {
		err = store.apply(b, index)
	}
	return errors.Join(err, b.Close())
}
