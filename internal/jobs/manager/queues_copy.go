package manager

import (
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// CopyQueue stores the settings that a queue has in the first subcluster, or with nil removes
// the queue. Any jobs that it still has here run to their end.
func (m *Manager) CopyQueue(tx *journal.Tx, name string, settings *record.Queue) {
	if settings == nil {
		tx.Delete(record.Queues.Str(name))
	} else {
		tx.Put(record.Queues.Str(name), settings)
	}
	if q, exists := findQueue(tx.View, name); exists {
		tx.OnCommit(func() { m.Scheduler.SetQueue(q) })
	} else {
		tx.OnCommit(func() { m.Scheduler.RemoveQueue(name) })
	}
}
