package manager

import (
	"context"
	"errors"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// share takes over the folder of files that came with a schedule, and returns its
// number, or 0 if there is none. The schedule and each of its jobs count as users
// of it, and it goes with the last.
func (m *Manager) share(tx *journal.Tx, who auth.Identity, shipped string) (uint64, error) {
	if shipped == "" {
		return 0, nil
	}
	number := tx.Next("shared folder")
	if err := m.Files.Share(tx, who, shipped, number); errors.Is(err, fault.ErrElsewhere) {
		return lodge(tx, who, shipped), nil
	} else if err != nil {
		return 0, err
	}
	retain(tx, number)
	return number, nil
}

// lodge is share for a folder that stays where it is, since that is another subcluster.
func lodge(tx *journal.Tx, who auth.Identity, shipped string) uint64 {
	number := tx.Next("shared folder")
	retain(tx, number)
	tx.Put(record.Lodgings.Num(number), &record.Lodging{Path: shipped, Owner: who.Name})
	return number
}

// sharedPath returns where the folder of a number is.
func (m *Manager) sharedPath(v *journal.View, shared uint64) string {
	if l := new(record.Lodging); v.Get(record.Lodgings.Num(shared), l) {
		return l.Path
	}
	return m.Files.Shared(shared)
}

func retain(tx *journal.Tx, shared uint64) {
	if key := record.Sharers.Num(shared); shared != 0 {
		tx.Put(key, &record.Number{Value: tx.Number(key) + 1})
	}
}

func (m *Manager) release(tx *journal.Tx, shared uint64) error {
	if shared == 0 {
		return nil
	}
	key := record.Sharers.Num(shared)
	if users := tx.Number(key); users > 1 {
		tx.Put(key, &record.Number{Value: users - 1})
		return nil
	}
	if tx.Delete(key); tx.Has(record.Lodgings.Num(shared)) {
		tx.OnCommit(func() {
			select {
			case m.vacant <- struct{}{}:
			default:
			}
		})
		return nil
	}
	return m.Files.RemoveShared(tx, shared)
}

// clearLodgings removes those that have no sharers, with their owners' rights, until ctx ends
// or the journal fails. What an owner may not remove is left to them.
func (m *Manager) clearLodgings(ctx context.Context) error {
	for {
		vacant, owners := map[uint64]string{}, map[uint64]auth.Identity{}
		err := m.Journal.View(func(v *journal.View) error {
			for key, l := range journal.Scan[record.Lodging](v, record.Lodgings) {
				if number := key.NumAfter(record.Lodgings); !v.Has(record.Sharers.Num(number)) {
					vacant[number], owners[number] = l.Path, directory.WithRights(v, auth.Identity{Name: l.Owner, Federated: true})
				}
			}
			return nil
		})
		for number, dir := range vacant {
			if err != nil || errors.Is(m.Federation.Remove(ctx, owners[number], dir), fault.ErrUnavailable) || ctx.Err() != nil {
				continue
			}
			err = m.Journal.Update(ctx, func(tx *journal.Tx) error {
				tx.Delete(record.Lodgings.Num(number))
				return nil
			})
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-m.vacant:
		case <-time.After(time.Minute):
		}
	}
}
