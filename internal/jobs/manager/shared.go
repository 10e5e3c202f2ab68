package manager

import (
	"github.com/fallow/fallow/internal/auth"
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
	retain(tx, number)
	return number, m.Files.Share(tx, who, shipped, number)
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
	tx.Delete(key)
	return m.Files.RemoveShared(tx, shared)
}
