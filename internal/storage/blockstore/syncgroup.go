package blockstore

import "sync"

// syncGroup lets the callers that arrive during one sync share the next.
type syncGroup struct {
	mu      sync.Mutex
	started uint64        // the number of the last sync begun
	synced  uint64        // the number of the last sync that succeeded
	running chan struct{} // closed when the sync under way ends; nil if none is
}

// do returns nil once a sync that began after the call has succeeded. It runs
// the sync itself unless another caller gets there first.
func (g *syncGroup) do(run func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	need := g.started + 1
	for g.synced < need && g.running != nil {
		running := g.running
		g.mu.Unlock()
		<-running
		g.mu.Lock()
	}
	if g.synced >= need {
		return nil
	}

	g.started++
	g.running = make(chan struct{})
	g.mu.Unlock()
	err := run()
	g.mu.Lock()
	if err == nil {
		g.synced = g.started
	}
	close(g.running)
	g.running = nil
	return err
}
