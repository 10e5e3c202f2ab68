package manager

import (
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/ration"
)

// checkRoom reports why owner may not have another job, if so. It does not see the
// few jobs that share the caller's append to the journal.
func (m *Manager) checkRoom(owner string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	own := 0
	for _, r := range m.active {
		if r.owner == owner {
			own++
		}
	}
	if ration.Allows(maxActive, len(m.active), own) {
		return nil
	}
	return fault.Newf(fault.ErrBusy, "%s has %d jobs queued or running and others have %d, and a user may have only as many as remain of %d; try again when some have ended",
		owner, own, len(m.active)-own, maxActive)
}
