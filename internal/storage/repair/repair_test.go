package repair

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
)

func replicas(n uint32) func(*record.Block) { return func(b *record.Block) { b.Replicas = n } }

func TestAuditJudgesEachReplica(t *testing.T) {
	for name, c := range map[string]struct {
		change           func(*replica)
		recorded, stored string
	}{
		"missing":          {func(r *replica) { *r = replica{} }, "a", "a"},
		"damaged":          {func(r *replica) { r.damaged = true }, "a", "ab"},
		"out of date":      {func(r *replica) { r.gen-- }, "a", "ab"},
		"short":            {func(r *replica) { r.length-- }, "a", "ab"},
		"uncommitted tail": {func(r *replica) { r.gen++; r.length++ }, "ab", "ab"},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, "ab", func(r *rig) {
				e, b := r.add("ab"), r.agents['b']
				held := b.get(e.ID)
				c.change(&held)
				b.put(e.ID, held)
				repairs := make(chan struct{})
				b.on("Fetch", until(repairs))
				r.connect('b')
				r.expect(e.ID, c.recorded, c.stored)
				close(repairs)
				r.expect(e.ID, "ab", "ab")
			})
		})
	}
}

func TestAuditDeletesOnlyWhatWasIssuedAndOnlyFromAWholeListing(t *testing.T) {
	withRig(t, "a", func(r *rig) {
		a, removed, missing := r.agents['a'], r.add("a"), r.add("a")
		stranger := missing.ID + 1
		a.session.Leave()
		synctest.Wait()
		a.put(stranger, replica{gen: 1, length: 1})
		a.put(missing.ID, replica{})
		r.update(func(tx *journal.Tx) { blockmap.Remove(tx, r, removed) })

		a.on("Inventory", failWith(errBroken))
		r.connect('a')
		r.expect(removed.ID, "", "a")
		r.expect(missing.ID, "a", "")
		a.on("Inventory", failWith(nil))
		r.expect(removed.ID, "", "")
		r.expect(missing.ID, "", "")
		r.expect(stranger, "", "a")
	})
}

func TestAuditIsOvertakenByWrites(t *testing.T) {
	withRig(t, "a", func(r *rig) {
		a, extended, listed := r.agents['a'], r.add("a"), make(chan struct{})
		a.put(extended.ID, replica{gen: extended.Gen, length: 99}) // as if listed before its last segment
		a.on("Inventory", until(listed))
		r.connect('a')
		added := r.add("a")
		a.put(extended.ID, replica{gen: added.Gen, length: 200})
		r.edit(extended.ID, func(b *record.Block) { b.Gen, b.Length = added.Gen, 200 })
		a.on("Inventory", failWith(errBroken)) // no later audit can undo a mistake
		close(listed)
		r.expect(added.ID, "a", "a")
		r.expect(extended.ID, "a", "a")
	})
}

func TestLosingAPipelineNodeVoidsTheSegment(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		e := r.add("ab")
		r.edit(e.ID, func(b *record.Block) { b.Pending = &record.Pending{Gen: b.Gen + 1, Length: 1, Nodes: b.Nodes} })
		r.agents['b'].put(e.ID, replica{})
		r.connect('b')
		r.expect(e.ID, "ab", "ab")
		if b, err := r.block(e.ID); err != nil || b.Pending != nil {
			r.t.Errorf("got record %v and error %v; its commit would outdate the new copy", b, err)
		}
	})
}

func TestUncommittedTailIsNoShieldAgainstDeletion(t *testing.T) {
	withRig(t, "a", func(r *rig) {
		e := r.add("a")
		r.update(func(tx *journal.Tx) {
			r.agents['a'].put(e.ID, replica{gen: blockmap.NextGen(tx), length: 200})
			blockmap.Remove(tx, r, e)
		})
		r.expect(e.ID, "", "")
	})
}

func TestTrimKeepsTheOnlyGoodCopy(t *testing.T) {
	for _, good := range "abc" {
		for _, lose := range []bool{false, true} {
			withRig(t, "abc", func(r *rig) {
				e := r.add("abc")
				for name, a := range r.agents {
					a.on("Fetch", failWith(errBroken))
					if name != good && lose {
						a.put(e.ID, replica{})
					} else if name != good {
						a.put(e.ID, replica{gen: e.Gen, length: e.Length, rotten: true})
					}
				}
				r.edit(e.ID, replicas(1))
				r.expect(e.ID, string(good), string(good))
			})
		}
	}
}

func TestTrimIsCalledOffWhenTheKeeperIsWiped(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		e, keepers, checked := r.add("ab"), make(chan rune, 2), make(chan struct{})
		for name, a := range r.agents {
			a.on("Verify", func(ctx context.Context) error {
				keepers <- name
				return until(checked)(ctx)
			})
		}
		r.edit(e.ID, replicas(1))
		keeper := <-keepers
		other := 'a' + 'b' - keeper
		r.reimage(keeper)
		r.agents[other].on("Inventory", failWith(errBroken)) // no audit can undo a mistake
		close(checked)
		r.expect(e.ID, string(other), string(other))
	})
}

func TestReleasedCopyIsTakenBackWhenItIsWanted(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		e := r.add("ab")
		for _, a := range r.agents {
			a.on("Fetch", failWith(errBroken))
		}
		r.edit(e.ID, func(b *record.Block) { b.Nodes = b.Nodes[:1] })
		r.expect(e.ID, "ab", "ab")
	})
}

func TestOutdatedCopyGoesOnlyWhenItIsNotTheLast(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		kept, lost := r.add("a"), r.add("a")
		r.agents['a'].put(lost.ID, replica{})
		for _, e := range []blockmap.Extent{kept, lost} {
			r.agents['b'].put(e.ID, replica{gen: e.Gen - 1, length: 99})
		}
		r.connect('a')
		r.connect('b')
		r.expect(kept.ID, "a", "a")
		r.expect(lost.ID, "", "b")
	})
}

func TestCopyOfABlockThatHasGrownIsNotRecorded(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		e, fetched := r.add("a"), make(chan struct{})
		r.agents['b'].on("Fetch", until(fetched))
		r.edit(e.ID, replicas(2))
		synctest.Wait()
		r.edit(e.ID, func(b *record.Block) { b.Gen, b.Length = b.Gen+1, 200 })
		close(fetched)
		r.expect(e.ID, "ab", "ab")
		if got := r.agents['b'].get(e.ID); got.length != 200 {
			r.t.Errorf("the new copy is %+v", got)
		}
	})
}

func TestFailingOrHungNodeHoldsUpFewRepairs(t *testing.T) {
	for hook, stuck := range map[*func(context.Context) error]int{new(failWith(errBroken)): 0, new(until(nil)): stepsPerNode} {
		withRig(t, "abc", func(r *rig) {
			r.agents['c'].on("Fetch", *hook)
			for range 50 {
				r.edit(r.add("a").ID, replicas(2))
			}
			time.Sleep(5 * time.Minute)
			if r.Backlog() != stuck {
				r.t.Errorf("%d blocks still wait, want %d", r.Backlog(), stuck)
			}
		})
	}
}

func TestHopelessRepairSlowsDownButGoesOn(t *testing.T) {
	withRig(t, "ab", func(r *rig) {
		var tries atomic.Int32
		r.agents['b'].on("Fetch", func(context.Context) error {
			tries.Add(1)
			return fault.ErrLost
		})
		e := r.add("a")
		r.edit(e.ID, replicas(2))
		time.Sleep(10 * time.Minute)
		if tries.Load() > 20 {
			r.t.Errorf("%d tries in ten minutes", tries.Load())
		}
		r.agents['b'].on("Fetch", failWith(nil))
		time.Sleep(time.Minute)
		r.expect(e.ID, "ab", "ab")
	})
}
