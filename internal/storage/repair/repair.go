// Package repair keeps what nodes hold in step with the block map: it rebuilds
// missing copies, the most endangered first, widens narrow spreads, and deletes
// what is no longer needed.
package repair

import (
	"context"
	"iter"
	"log/slog"
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

const (
	// stepsPerNode bounds the copies that one node takes or checks at a time,
	// and with that the steps in progress in the whole cluster.
	stepsPerNode = 2
	// Parked blocks are looked at again after retryInterval, or later if there
	// are more than retryBatch of them.
	retryInterval = time.Second
	retryBatch    = 10000
	// A sweep finds copies to move after classes have changed. There are more of
	// them while some nodes are much fuller than others.
	sweepInterval   = time.Hour
	balanceInterval = 10 * time.Second
)

// A Repairer serves one term.
type Repairer struct {
	journal *journal.Journal
	nodes   *inventory.Inventory
	cluster func() *topology.Map
	log     *slog.Logger
	wake    chan struct{}
	// hibernating keeps two nodes from each counting on the other to stay.
	hibernating sync.Mutex

	mu       sync.Mutex
	queue    *queue
	stewards map[uint64]*steward // by node
	steps    int                 // in progress
	news     news
}

// news is what has been heard since Run last looked.
type news struct {
	joined []string
	gone   []uint64        // or going
	coded  map[uint64]bool // blocks of which a shard has changed
	sweep  bool
}

// New returns a repairer for the nodes that join from now on.
func New(j *journal.Journal, nodes *inventory.Inventory, cluster func() *topology.Map, log *slog.Logger) *Repairer {
	r := &Repairer{
		journal: j, nodes: nodes, cluster: cluster, log: log,
		wake: make(chan struct{}, 1), queue: newQueue(), stewards: map[uint64]*steward{}, news: news{sweep: true},
	}
	nodes.Observe(r.observe)
	return r
}

func (r *Repairer) observe(e inventory.Event) {
	if e.Old.State == e.New.State && e.Old.Damage == e.New.Damage && e.Old.Shedding() == e.New.Shedding() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Joined() {
		r.news.joined = append(r.news.joined, e.New.Name)
		// The node may allow wider spreads, or bring back copies now surplus.
		r.news.sweep = r.news.sweep || e.Old.State != inventory.Silent || e.Old.Tenant != e.New.Tenant || e.Old.Env != e.New.Env || e.Old.Rack != e.New.Rack
	} else if s := r.stewards[e.New.ID]; s != nil && e.Old.Damage != e.New.Damage {
		s.doubt()
	}
	if e.Reimaged() || e.New.State == inventory.Dead {
		r.news.gone = append(r.news.gone, e.Old.ID)
	} else if e.New.Shedding() && !e.Old.Shedding() {
		r.news.gone = append(r.news.gone, e.New.ID)
	}
	r.news.sweep = r.news.sweep || e.Old.Draining && !e.New.Draining
	signal(r.wake)
}

// Changed implements blockmap.Watcher.
func (r *Repairer) Changed(id uint64, b *record.Block) {
	if b.Cut {
		r.trimCopies(id, b)
	}
	if b.Shard == nil {
		r.consider(r.cluster(), id, b)
		return
	}
	// A shard is judged with the others, which are for Run to read.
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.news.coded == nil {
		r.news.coded = map[uint64]bool{}
	}
	r.news.coded[blockmap.First(id, b)] = true
	signal(r.wake)
}

// Released implements blockmap.Watcher. A node that is away is not told: when
// it returns, its copy may be wanted again.
func (r *Repairer) Released(id, node uint64) {
	if s := r.steward(node); s != nil {
		s.release(id)
	}
}

// Backlog returns how many blocks need attention.
func (r *Repairer) Backlog() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.queue.tickets)
}

func (r *Repairer) steward(node uint64) *steward {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stewards[node]
}

func (r *Repairer) consider(cluster *topology.Map, id uint64, parts ...*record.Block) {
	r.enqueue(id, assess(cluster, parts...))
}

func (r *Repairer) enqueue(id uint64, u urgency) {
	if u != healthy {
		r.mu.Lock()
		r.queue.add(id, u)
		r.mu.Unlock()
		signal(r.wake)
	}
}

func (r *Repairer) urgencyOf(id uint64) urgency {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.queue.tickets[id].urgency
}

// Run repairs until ctx ends.
func (r *Repairer) Run(ctx context.Context) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	sweep := make(chan struct{}, 1)
	workers.Go(func() { r.sweeper(ctx, sweep) })
	rng := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	for retry, balanced := time.After(retryInterval), (time.Time{}); ; {
		r.mu.Lock()
		n := r.news
		r.news = news{}
		r.mu.Unlock()

		for _, name := range n.joined {
			if session := r.nodes.Session(name); session != nil {
				r.attend(ctx, &workers, session)
			}
		}
		for _, node := range n.gone {
			if err := r.considerAll(func(v *journal.View) iter.Seq[uint64] { return blockmap.HeldBy(v, node) }); err != nil {
				return err
			}
		}
		if len(n.coded) > 0 {
			if err := r.considerAll(func(*journal.View) iter.Seq[uint64] { return maps.Keys(n.coded) }); err != nil {
				return err
			}
		}
		if n.sweep {
			signal(sweep)
		}
		if err := r.dispatch(ctx, &workers, rng); err != nil {
			return err
		}

		select {
		case <-ctx.Done():
			return nil
		case <-r.wake:
		case <-retry:
			unbalanced := time.Since(balanced) > balanceInterval && r.cluster().Unbalanced()
			r.mu.Lock()
			if unbalanced && r.steps == 0 {
				r.news.sweep, balanced = true, time.Now()
			}
			retry = time.After(retryInterval * time.Duration(1+len(r.queue.parked)/retryBatch))
			r.queue.unpark()
			r.news.sweep = r.news.sweep || r.queue.overflowed
			r.queue.overflowed = false
			r.mu.Unlock()
		}
	}
}

// attend gives a node's session its steward.
func (r *Repairer) attend(ctx context.Context, workers *sync.WaitGroup, session *inventory.Session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if old := r.stewards[session.ID]; old != nil && old.session == session {
		return
	}
	s := newSteward(r, session)
	r.stewards[session.ID] = s
	workers.Go(func() {
		s.run(ctx)
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.stewards[session.ID] == s {
			delete(r.stewards, session.ID)
		}
	})
}

func (r *Repairer) considerAll(ids func(*journal.View) iter.Seq[uint64]) error {
	cluster := r.cluster()
	return r.journal.View(func(v *journal.View) error {
		for id := range ids(v) {
			b := blockmap.Get(v, id)
			r.consider(cluster, blockmap.First(id, b), blockmap.Parts(v, id, b)...)
		}
		return nil
	})
}

// sweeper looks at every block when asked to, and now and then. It rests for
// much longer than it works.
func (r *Repairer) sweeper(ctx context.Context, asked <-chan struct{}) {
	rng := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	for {
		select {
		case <-ctx.Done():
			return
		case <-asked:
		case <-time.After(sweepInterval):
		}
		began, cluster := time.Now(), r.cluster()
		err := r.journal.View(func(v *journal.View) error {
			for key, b := range journal.Scan[record.Block](v, record.Blocks) {
				if id := key.NumAfter(record.Blocks); id == blockmap.First(id, b) {
					parts := blockmap.Parts(v, id, b)
					u := assess(cluster, parts...)
					if u == healthy && !cluster.Settling && improve(cluster, parts, nil, rng).copyTo != "" {
						u = improvable
					}
					r.enqueue(id, u)
				}
				if ctx.Err() != nil {
					break
				}
			}
			return nil
		})
		if err != nil {
			r.log.Error("cannot sweep the blocks", "error", err)
		}
		sleep(ctx, retryInterval+10*time.Since(began))
	}
}

// dispatch starts steps for waiting blocks while there is room for them.
func (r *Repairer) dispatch(ctx context.Context, workers *sync.WaitGroup, rng *rand.Rand) error {
	for ctx.Err() == nil {
		id, failed, ok := r.takeTurn()
		if !ok {
			break
		}
		parts, err := r.parts(id)
		if err != nil {
			return err
		}
		cluster := r.cluster()
		var s step
		switch {
		case assess(cluster, parts...) == healthy:
			if r.urgencyOf(id) == improvable {
				s = improve(cluster, parts, failed, rng)
			}
			if s.copyTo == "" {
				r.endTurn(func() { r.queue.done(id) })
				continue
			}
		case parts[0].Shard != nil:
			s = planShards(cluster, parts, failed, rng)
		default:
			s = plan(cluster, parts[0], failed, rng)
		}
		if s.copyTo == "" && s.keep == nil {
			r.endTurn(func() { r.queue.park(id, nil) })
			continue
		}
		workers.Go(func() {
			err := r.perform(ctx, cluster, id, parts, s)
			if err != nil && !passing(err) && ctx.Err() == nil {
				r.log.Warn("a repair failed, and will be tried again", "block", id, "to", s.copyTo, "error", err)
			}
			r.endTurn(func() { r.conclude(id, s, err, failed) })
			signal(r.wake)
		})
	}
	return nil
}

func (r *Repairer) takeTurn() (id uint64, failed []string, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.steps >= stepsPerNode*len(r.stewards) {
		return 0, nil, false
	}
	if id, failed, ok = r.queue.next(); ok {
		r.steps++
	}
	return id, failed, ok
}

// endTurn runs requeue under the lock.
func (r *Repairer) endTurn(requeue func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.steps--
	requeue()
}

// conclude tells the queue how a step went.
func (r *Repairer) conclude(id uint64, s step, err error, failed []string) {
	if s.copyTo != "" && targetsFault(err) {
		failed = append(failed, s.copyTo)
	}
	switch {
	case err == nil:
		r.queue.done(id)
	case passing(err):
		r.queue.park(id, failed)
	default:
		r.queue.strike(id, failed)
	}
}

func (r *Repairer) parts(id uint64) (parts []*record.Block, err error) {
	err = r.journal.View(func(v *journal.View) error {
		parts = blockmap.Parts(v, id, blockmap.Get(v, id))
		return nil
	})
	return parts, err
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
